package main

import (
	"fmt"
	"io"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/show"
)

// printable is a report that has a form for people besides its JSON.
type printable interface{ print(*strings.Builder) }

// printReport forgives a reader that leaves, since the exit status matters all the same.
func printReport(command *cobra.Command, asJSON bool, report printable) (err error) {
	if asJSON {
		err = show.JSON(outputOf(command), report)
	} else {
		var out strings.Builder
		report.print(&out)
		_, err = io.WriteString(outputOf(command), out.String())
	}
	if readerLeft(err) {
		return nil
	}
	return err
}

// say adds a line to a report. Nothing in it can move the cursor or start another.
func say(out *strings.Builder, format string, args ...any) {
	out.WriteString(show.Line(fmt.Sprintf(format, args...)) + "\n")
}

// userName is a container's or a client's name. In JSON, one that is not UTF-8 is quoted as in a table.
type userName string

func (n userName) String() string { return show.Text(n) }

func (n userName) MarshalText() ([]byte, error) {
	if utf8.ValidString(string(n)) {
		return []byte(n), nil
	}
	return []byte(n.String()), nil
}

func formatTime(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// eventReport is a line of the history.
type eventReport struct {
	Time       time.Time      `json:"time,omitzero"`
	Kind       meta.EventKind `json:"kind"`
	Detail     string         `json:"detail,omitempty"`
	Checkpoint *uint64        `json:"checkpoint,omitempty"`
	*clientReport
}

// clientReport is a client, and what recovery makes of it.
type clientReport struct {
	Client  userName       `json:"client,omitempty"`
	Slot    int            `json:"slot"`
	Process string         `json:"process,omitempty"`
	Pending *pendingReport `json:"pending,omitempty"`
	Damage  string         `json:"damage,omitempty"`
}

type pendingReport struct {
	Operation  string   `json:"operation"`
	Sequence   uint64   `json:"sequence"`
	Container  userName `json:"container,omitempty"`
	Step       string   `json:"step"`
	TookEffect bool     `json:"tookEffect"`
}

func reportEvent(e *meta.Event) eventReport {
	r := eventReport{Time: e.Time.UTC(), Kind: e.Kind}
	switch e.Kind {
	case meta.Recovery:
		r.clientReport = reportClient(e)
	case meta.Rollback:
		r.Detail, r.Checkpoint = e.Detail, &e.Checkpoint
	default:
		r.Detail = e.Detail
	}
	return r
}

func reportClient(e *meta.Event) *clientReport {
	r := &clientReport{Client: userName(e.Client), Slot: int(e.Slot), Process: e.Process, Damage: e.Damage}
	if e.Operation != "" {
		r.Pending = &pendingReport{e.Operation, e.Sequence, userName(e.Container), e.Detail, e.TookEffect}
	}
	return r
}

func (c *clientReport) subject() string {
	if c.Client == "" {
		return fmt.Sprintf("The anonymous client in slot %d", c.Slot)
	}
	return fmt.Sprintf("Client %v", c.Client)
}

func (p *pendingReport) String() string {
	text := fmt.Sprintf("%s #%d", p.Operation, p.Sequence)
	if p.Container != "" {
		text += fmt.Sprintf(" on %v", p.Container)
	}
	return text
}

func (p *pendingReport) verdict() string {
	if p.TookEffect {
		return "took effect"
	}
	return "did not take effect"
}

func (r eventReport) String() string {
	switch r.Kind {
	case meta.Rollback:
		return fmt.Sprintf("The store went back to checkpoint %d: %s.", *r.Checkpoint, r.Detail)
	case meta.Repair:
		return fmt.Sprintf("The store was made by a repair: %s.", r.Detail)
	case meta.Reset:
		return fmt.Sprintf("The history starts again here: %s.", r.Detail)
	case meta.Recovery:
		return r.describeDeath()
	}
	return fmt.Sprintf("%s: %s.", r.Kind, r.Detail)
}

func (c *clientReport) describeDeath() string {
	text := fmt.Sprintf("%s, of %s, died between operations.", c.subject(), c.Process)
	if p := c.Pending; p != nil {
		text = fmt.Sprintf("%s, of %s, died in %v. It %s. The %s %s.", c.subject(), c.Process, p, p.Step, p.Operation, p.verdict())
	}
	if c.Damage != "" {
		text += " Recovery met damage: " + c.Damage + "."
	}
	return text
}
