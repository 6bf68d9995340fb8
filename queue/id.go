package queue

import (
	"encoding/hex"
	"fmt"

	"github.com/nvstore/nvstore/internal/jobs"
)

// ID identifies a job, through all its deliveries. No two jobs have the same: not
// in different queues or stores, nor after a rollback, a snapshot or a load.
type ID [16]byte

func idOf(id jobs.ID) ID { return id.Pack() }

func (id ID) unpack() jobs.ID { return jobs.Unpack(id) }

// ParseID reads what String wrote.
func ParseID(text string) (id ID, err error) {
	decoded, err := hex.DecodeString(text)
	if err != nil || len(decoded) != len(id) {
		return id, fmt.Errorf("%.40q is not a job id, which is 32 hexadecimal digits", text)
	}
	return ID(decoded), nil
}

// String returns the id as 32 hexadecimal digits.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}
