package backup

// Action is what an operation does, as its caller sees it. The numbers are part
// of the format: add to the end.
type Action uint8

// The actions.
const (
	NoAction Action = iota
	Push
	Pop
	Insert
	Put
	CompareAndSwap
	Delete
	Move
	Create
	Drop
	Add
	Remove
	StoreConditional
	KCSS
	Enqueue
	Receive
	Ack
	Nack
	Extend
	Release
	Forward
	Cancel
	Retry
	Purge
	Pause
	Resume
	_ // "set-aside", which no operation records
	DeadLetter
	Snooze
	Configure
	Schedule
)

var actionNames = [...]string{
	"none", "push", "pop", "insert", "put", "compare-and-swap", "delete", "move", "create", "drop",
	"add", "remove", "store-conditional", "kcss", "enqueue", "receive", "ack", "nack", "extend",
	"release", "forward", "cancel", "retry", "purge", "pause", "resume", "set-aside", "dead-letter",
	"snooze", "configure", "schedule",
}

func (a Action) String() string {
	if int(a) < len(actionNames) {
		return actionNames[a]
	}
	return "unknown"
}
