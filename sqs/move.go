package sqs

// A move task is stored with its source queue, and has no owner. Every handler that knows of a
// running one takes steps of it, and they share its rate through the time of the next step.

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/nvstore/nvstore/internal/jobs"
	"github.com/nvstore/nvstore/sqs/internal/wire"
)

type taskStatus string

const (
	running   taskStatus = "RUNNING"
	completed taskStatus = "COMPLETED"
	cancelled taskStatus = "CANCELLED"
	failed    taskStatus = "FAILED"
)

const keptTasks = 10

type moveTask struct {
	ID     string     `json:"id"`
	Status taskStatus `json:"status"`
	// Destination is an ARN, or "" for the queue where each message died.
	Destination string    `json:"destination,omitzero"`
	Rate        int       `json:"rate,omitzero"` // messages a second
	Started     time.Time `json:"started"`
	NextStep    time.Time `json:"next_step,omitzero"`
	Moved       int       `json:"moved"`
	ToMove      int       `json:"to_move"`
	Failure     string    `json:"failure,omitzero"`
}

// taskHandle is what a TaskHandle is the base64 of.
type taskHandle struct {
	ID        string `json:"taskId"`
	SourceARN string `json:"sourceArn"`
}

func (t taskHandle) String() string { return base64.StdEncoding.EncodeToString([]byte(encode(t))) }

func (c *call) findByARN(parameter, arn string) (view, error) {
	name, ok := nameInARN(arn)
	if arn == "" {
		return view{}, missing(parameter)
	} else if !ok {
		return view{}, wire.InvalidParameterValue.Errorf("You must use this format to specify the %s: arn:<partition>:<service>:<region>:<account-id>:<resource-id>", parameter)
	}
	q, err := c.find(name)
	if absent(err) {
		err = wire.ResourceNotFound.Errorf("The resource that you specified for the %s parameter doesn't exist.", parameter)
	}
	return q, err
}

var (
	moveRate  = optional{"MaxNumberOfMessagesPerSecond", 1, 500, "Must be between 1 and 500, if provided."}
	taskCount = optional{"MaxResults", 1, keptTasks, "Must be between 1 and 10, if provided."}
)

func (c *call) startMessageMoveTask(in *wire.StartMessageMoveTask) (out wire.TaskHandle, err error) {
	task := moveTask{ID: uuid.NewString(), Status: running, Destination: in.DestinationArn, Started: time.Now()}
	if task.Rate, err = moveRate.or(in.MaxNumberOfMessagesPerSecond, 0); err != nil {
		return out, err
	}
	q, err := c.findByARN("SourceArn", in.SourceArn)
	if err != nil {
		return out, err
	}
	if sources, err := c.sourcesOf(q.name); err != nil {
		return out, err
	} else if len(sources) == 0 {
		return out, wire.InvalidParameterValue.Errorf("Source queue must be configured as a Dead Letter Queue.")
	}
	if in.DestinationArn != "" {
		if to, err := c.findByARN("DestinationArn", in.DestinationArn); err != nil {
			return out, err
		} else if to.name == q.name || to.fifo != q.fifo {
			return out, wire.InvalidParameterValue.Errorf("The destination must be another queue, of the same type as the source.")
		}
	}
	stats, err := q.stats()
	if err != nil {
		return out, err
	}
	task.ToMove = stats.Ready
	err = update(q.queue, movesItem, func(tasks *[]moveTask) error {
		if len(*tasks) > 0 && (*tasks)[0].Status == running {
			return wire.InvalidParameterValue.Errorf("There is already a task running. Only one active task is allowed for a source queue arn at a given time.")
		}
		*tasks = append([]moveTask{task}, (*tasks)[:min(len(*tasks), keptTasks-1)]...)
		return nil
	})
	if err == nil {
		c.joinTask(q.queue, &task)
	}
	return wire.TaskHandle{TaskHandle: taskHandle{task.ID, in.SourceArn}.String()}, err
}

func (c *call) listMessageMoveTasks(in *wire.ListMessageMoveTasks) (out wire.ListMessageMoveTasksResult, err error) {
	count, err := taskCount.or(in.MaxResults, 1)
	if err != nil {
		return out, err
	}
	q, err := c.findByARN("SourceArn", in.SourceArn)
	if err != nil {
		return out, err
	}
	tasks, err := load[[]moveTask](q.queue, movesItem)
	out.Results = []wire.MoveTask{}
	for _, t := range tasks[:min(count, len(tasks))] {
		shown := wire.MoveTask{
			Status: string(t.Status), SourceArn: in.SourceArn, DestinationArn: t.Destination, MaxNumberOfMessagesPerSecond: t.Rate,
			ApproximateNumberOfMessagesMoved: t.Moved, ApproximateNumberOfMessagesToMove: t.ToMove,
			FailureReason: t.Failure, StartedTimestamp: t.Started.UnixMilli(),
		}
		if t.Status == running {
			shown.TaskHandle = taskHandle{t.ID, in.SourceArn}.String()
		}
		out.Results = append(out.Results, shown)
	}
	return out, err
}

func (c *call) cancelMessageMoveTask(in *wire.TaskHandle) (out wire.CancelMessageMoveTaskResult, err error) {
	if in.TaskHandle == "" {
		return out, missing("TaskHandle")
	}
	var handle taskHandle
	if decoded, err := base64.StdEncoding.DecodeString(in.TaskHandle); err != nil || json.Unmarshal(decoded, &handle) != nil || handle.SourceARN == "" {
		return out, wire.InvalidParameterValue.Errorf("Value for parameter TaskHandle is invalid.")
	}
	q, err := c.findByARN("SourceArn", handle.SourceARN)
	if err != nil {
		return out, err
	}
	err = q.changeTask(handle.ID, func(t *moveTask) error {
		if t.Status != running {
			return wire.InvalidParameterValue.Errorf("Only active tasks can be cancelled.")
		}
		t.Status, out.ApproximateNumberOfMessagesMoved = cancelled, t.Moved
		return nil
	})
	return out, err
}

var errNoTask = wire.ResourceNotFound.Errorf("Task does not exist.")

func (q *queue) changeTask(id string, change func(*moveTask) error) error {
	return update(q, movesItem, func(tasks *[]moveTask) error {
		i := slices.IndexFunc(*tasks, func(t moveTask) bool { return t.ID == id })
		if i < 0 {
			return errNoTask
		}
		return change(&(*tasks)[i])
	})
}

// joinTask has this handler take steps of a task until it ends. After a failure, keepHouse joins again.
func (h *Handler) joinTask(q *queue, t *moveTask) {
	if _, joined := h.tasks.LoadOrStore(t.ID, true); joined {
		return
	}
	h.start(func() {
		defer h.tasks.Delete(t.ID)
		for h.closing.Err() == nil {
			wait, going, err := h.stepTask(q, t.ID)
			if h.report("moving messages", q.name, err); !going || err != nil {
				return
			}
			select {
			case <-h.closing.Done():
			case <-time.After(wait):
			}
		}
	})
}

// stepTask moves a few messages, or returns how long it is until that is due.
func (h *Handler) stepTask(q *queue, id string) (wait time.Duration, going bool, err error) {
	const stepsPerSecond = 10
	var task moveTask
	count := carryAtOnce
	err = q.changeTask(id, func(t *moveTask) error {
		task = *t
		if wait = time.Until(t.NextStep); wait > time.Second { // the clock has been set back
			wait = 0
		}
		if t.Status == running && t.Rate > 0 && wait <= 0 {
			count = (t.Rate + stepsPerSecond - 1) / stepsPerSecond
			t.NextStep = time.Now().Add(seconds(count) / time.Duration(t.Rate))
		}
		return nil
	})
	if err != nil || task.Status != running || wait > 0 {
		return wait, task.Status == running, err
	}

	moved := 0
	waiting, moving := q.first(jobs.Ready, min(count, task.ToMove-task.Moved))
	for i := 0; i < len(waiting) && moving == nil; i++ {
		var did bool
		if did, moving = h.moveOne(q, &waiting[i], task.Destination); did {
			moved++
		}
	}
	failure, hopeless := errors.AsType[taskFailure](moving)
	err = q.changeTask(id, func(t *moveTask) error {
		switch t.Moved += moved; {
		case t.Status != running:
		case hopeless:
			t.Status, t.Failure = failed, string(failure)
		case moving == nil && (len(waiting) == 0 || t.Moved >= t.ToMove):
			t.Status = completed
		}
		going = t.Status == running
		return nil
	})
	if hopeless {
		return 0, false, err
	}
	return 0, going, errors.Join(moving, err)
}

// taskFailure is a FailureReason.
type taskFailure string

func (f taskFailure) Error() string { return string(f) }

// moveOne sends a message anew, with a new id, age and count of receives.
func (h *Handler) moveOne(from *queue, j *job, destination string) (moved bool, err error) {
	name, chosen := nameInARN(destination)
	if !chosen {
		name = j.headers[sourceHeader]
	}
	if name == "" {
		return false, taskFailure("CouldNotDetermineMessageSource")
	}
	to, err := h.find(name)
	if absent(err) {
		return false, taskFailure(wire.QueueDoesNotExist.Code)
	} else if err != nil {
		return false, err
	}
	d := draft{body: j.body, group: j.group, headers: maps.Clone(j.headers), delay: seconds(to.Delay)}
	delete(d.headers, sourceHeader)
	delete(d.headers, idHeader)
	return from.transfer(j.id, to.queue, d)
}
