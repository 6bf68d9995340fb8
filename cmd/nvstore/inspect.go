package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
	recovery "github.com/nvstore/nvstore/recover"
)

func init() { register(groupOperate, inspectCommand) }

type inspectReport struct {
	Containers int      `json:"containers"`
	Processes  []string `json:"processes"`
	Space      struct {
		Heap     pmem.Size `json:"heapBytes"`
		Image    pmem.Size `json:"imageBytes"`
		Journal  pmem.Size `json:"journalBytes"`
		Control  pmem.Size `json:"controlBytes"`
		Metadata pmem.Size `json:"metadataBytes"`
		Cap      pmem.Size `json:"capBytes,omitempty"`
		DiskCap  pmem.Size `json:"diskCapBytes,omitempty"`
	} `json:"space"`
	Checkpoint   uint64  `json:"checkpoint"`
	LagSeconds   float64 `json:"lagSeconds"`
	Checkpointer string  `json:"checkpointer,omitempty"`
	// Rollback is why opening would go back to the checkpoint.
	Rollback string            `json:"rollback,omitempty"`
	Clients  []inspectedClient `json:"clients"`

	damage error
}

type inspectedClient struct {
	*clientReport
	State recovery.Life `json:"state"`
	Last  *lastReport   `json:"last,omitempty"`
}

// lastReport is a named client's last operation to take effect, once it is settled.
type lastReport struct {
	Operation string   `json:"operation"`
	Sequence  uint64   `json:"sequence"`
	Container userName `json:"container,omitempty"`
	Bookmark  []byte   `json:"bookmark64,omitempty"`
}

func inspectCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "inspect STORE",
		Short: "Show space, durability, clients, and what recovery will decide",
		Long: `Shows a store's space and durability lag, and each client: alive or dead, the
operation that it is in, the step that it reached, and the verdict that recovery
will give. The verdict comes from running recovery on a private copy.

It changes nothing, and works on a store in use and on a read-only mount.`,
		Example: `  nvstore inspect jobs.nv
  nvstore inspect jobs.nv --json`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		report, err := inspect(command.Context(), args[0])
		if err != nil {
			return err
		}
		return errors.Join(printReport(command, *asJSON, report), report.damage)
	}
	return command
}

func inspect(ctx context.Context, dir string) (report *inspectReport, err error) {
	if dir == "" {
		return nil, usagef("STORE is empty")
	}
	defer progress.Start("copying", "").Stop()
	err = pmem.Glance(ctx, dir, func(heap *pmem.Heap) { report = inspectCopy(heap, dir) })
	return report, err
}

func inspectCopy(heap *pmem.Heap, dir string) *inspectReport {
	stats, found := heap.Stats(), recovery.Inspect(heap)
	r := &inspectReport{
		Containers: len(found.Names), Checkpoint: stats.Checkpoint, LagSeconds: stats.Lag.Seconds(),
		Processes: []string{}, Clients: []inspectedClient{}, damage: found.Err,
	}
	r.Space.Heap, r.Space.Image, r.Space.Journal, r.Space.Control = stats.HeapDisk, stats.ImageDisk, stats.JournalDisk, stats.ControlDisk
	r.Space.Metadata, r.Space.Cap, r.Space.DiskCap = meta.Size(dir), stats.MaxSize, stats.MaxDisk
	for _, process := range stats.Processes {
		r.Processes = append(r.Processes, process.String())
	}
	if stats.Checkpointer != 0 {
		r.Checkpointer = heap.Describe(stats.Checkpointer)
	}
	if rollback, due := heap.Rollback(); due {
		r.Rollback = rollback.Cause.String()
	}
	for i := range found.Clients {
		r.Clients = append(r.Clients, inspectClient(heap, &found.Clients[i], found.Names))
		r.damage = cmp.Or(r.damage, found.Clients[i].Err)
	}
	return r
}

func inspectClient(heap *pmem.Heap, c *recovery.Client, names map[op.ID]string) inspectedClient {
	event := c.Event(heap)
	event.Container = []byte(names[event.ContainerID])
	r := inspectedClient{clientReport: reportClient(&event), State: c.Life}
	if c.Life == recovery.Closed {
		r.Process = ""
	}
	if last := &c.Last; c.Client != "" && last.Sequence != 0 {
		r.Last = &lastReport{last.Action.String(), last.Sequence, userName(names[op.ID(last.Container)]), last.Bookmark}
	}
	return r
}

func (r *inspectReport) print(out *strings.Builder) {
	say(out, "The store has %s.", show.Count(r.Containers, "container"))
	if len(r.Processes) == 0 {
		say(out, "No process has it open.")
	}
	for _, process := range r.Processes {
		say(out, "It is open in %s.", process)
	}
	space := &r.Space
	say(out, "It takes %s of disk: heap %s, image %s, journal %s, control %s, metadata %s.",
		show.Size(space.Heap+space.Image+space.Journal+space.Control+space.Metadata),
		show.Size(space.Heap), show.Size(space.Image), show.Size(space.Journal), show.Size(space.Control), show.Size(space.Metadata))
	if space.DiskCap != 0 {
		say(out, "Its disk is capped at %s.", show.Size(space.DiskCap))
	}
	if space.Cap != 0 {
		say(out, "Its data is capped at %s.", show.Size(space.Cap))
	}
	r.printDurability(out)
	if len(r.Clients) > 0 {
		say(out, "")
		r.printClients(out)
	}
	for _, c := range r.Clients {
		c.explain(out)
	}
}

func (r *inspectReport) printDurability(out *strings.Builder) {
	switch lag := time.Duration(r.LagSeconds * float64(time.Second)); {
	case r.Rollback != "":
		say(out, "Opening it will roll back to checkpoint %d: %s. What follows is that checkpoint.", r.Checkpoint, r.Rollback)
	case lag == 0:
		say(out, "Everything is durable, as of checkpoint %d.", r.Checkpoint)
	default:
		say(out, "Durability lags by up to %v: a power cut now would go back to checkpoint %d.", max(lag.Round(time.Millisecond), time.Millisecond), r.Checkpoint)
	}
	if r.Checkpointer != "" {
		say(out, "A checkpoint is being taken by %s.", r.Checkpointer)
	}
}

func (r *inspectReport) printClients(out *strings.Builder) {
	table := show.NewTable(out, "SLOT", "CLIENT", "STATE", "PENDING", "LAST", "BOOKMARK")
	for _, c := range r.Clients {
		name, pending, last, bookmark := "-", "-", "-", "-"
		if c.Client != "" {
			name = c.Client.String()
		}
		if c.Pending != nil {
			pending = c.Pending.String()
		}
		if l := c.Last; l != nil {
			last = (&pendingReport{Operation: l.Operation, Sequence: l.Sequence, Container: l.Container}).String()
			if count, ok := transfer.Pushed(l.Bookmark); ok {
				bookmark = "after " + show.Count(count, "value")
			} else if len(l.Bookmark) > 0 {
				bookmark = show.Brief(l.Bookmark, 16)
			}
		}
		table.Row(strconv.Itoa(c.Slot), name, string(c.State), pending, last, bookmark)
	}
	_ = table.Flush() // into memory
}

func (c *inspectedClient) explain(out *strings.Builder) {
	var text string
	switch p := c.Pending; {
	case p != nil && c.State == recovery.Alive:
		text = fmt.Sprintf("is alive, in %v. It %s. Were it to die now, recovery would find that the %s %s.", p, p.Step, p.Operation, p.verdict())
	case p != nil:
		text = fmt.Sprintf("died in %v. It %s. Recovery will find that the %s %s.", p, p.Step, p.Operation, p.verdict())
	case c.Damage != "":
		text = "cannot be settled."
	case c.State == recovery.Dead:
		text = "died between operations, so there is nothing to decide."
	default:
		return
	}
	if c.Damage != "" {
		text += " Recovery meets damage: " + c.Damage + "."
	}
	say(out, "")
	say(out, "%s, of %s, %s", c.subject(), cmp.Or(c.Process, "no process"), text)
}
