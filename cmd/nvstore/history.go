package main

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore/internal/meta"
	"github.com/nvstore/nvstore/internal/show"
	"github.com/nvstore/nvstore/pmem"
)

func init() { register(groupOperate, historyCommand) }

type historyReport struct {
	Events []eventReport `json:"events"`
	Space  []meta.Totals `json:"space"`
}

func historyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "history STORE",
		Short: "Show past recoveries, rollbacks and repairs, and space over time",
		Long: fmt.Sprintf(`Prints the last %d recoveries, rollbacks and repairs, and the space in use at up
to %d allocator checkpoints. It reads only the metadata, so it works on a store
that cannot be opened.`, meta.MaxEvents, meta.MaxTotals),
		Example:           `  nvstore history jobs.nv`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	asJSON := jsonFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := pmem.Find(command.Context(), args[0]); err != nil {
			return err
		}
		records, err := meta.Read(args[0])
		if errors.Is(err, meta.ErrDamaged) {
			return withStatus(statusDamage, advise(err, "the containers do not need it, and `nvstore recover` makes it anew"))
		} else if err != nil {
			return err
		}
		report := &historyReport{Events: []eventReport{}, Space: append([]meta.Totals{}, records.Totals...)}
		for i := range records.Events {
			report.Events = append(report.Events, reportEvent(&records.Events[i]))
		}
		return printReport(command, *asJSON, report)
	}
	return command
}

func (r *historyReport) print(out *strings.Builder) {
	if len(r.Events) == 0 {
		say(out, "No recovery, rollback or repair is on record.")
	}
	for _, event := range r.Events {
		say(out, "%s  %v", formatTime(event.Time), event)
	}
	if len(r.Space) == 0 {
		return
	}
	say(out, "")
	table := show.NewTable(out, "TIME", "CHECKPOINT", "BLOCKS", "USED", "HEAP")
	for _, totals := range r.Space {
		table.Row(formatTime(totals.Time), strconv.FormatUint(totals.Checkpoint, 10), strconv.Itoa(totals.Blocks), show.Size(totals.Used), show.Size(totals.Backed))
	}
	_ = table.Flush() // into memory
}
