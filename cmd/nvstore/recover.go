package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/op"
)

func init() { register(groupOperate, recoverCommand) }

type recoverReport struct {
	Events    []eventReport `json:"events"`
	Forgotten []userName    `json:"forgotten"`
}

func recoverCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "recover STORE",
		Short: "Recover dead clients and report each verdict",
		Long: `Settles the operations of clients whose process has died, says what became of
each, and brings the metadata up to date. Any process that has the store open
does the same unasked; ` + "`nvstore history`" + ` shows those verdicts.`,
		Example: `  nvstore recover jobs.nv
  nvstore recover jobs.nv --forget importer
  nvstore recover jobs.nv --from-checkpoint`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	asJSON := jsonFlag(command)
	options := nvstore.Options{MustExist: true}
	forget := command.Flags().StringArray("forget", nil, "remove the client `ID`, with its outcome and bookmark; may be repeated")
	command.Flags().BoolVar(&options.FromCheckpoint, "from-checkpoint", false, "go back to the last checkpoint, losing whatever came after it")
	command.RunE = func(command *cobra.Command, args []string) error {
		return withOptions(command, args[0], options, func(st *nvstore.Store) error {
			report, err := recoverAndForget(st, *forget)
			if unrecorded := sessionOf(st).Record(command.Context()); unrecorded != nil {
				notef("the metadata is not up to date: %v", unrecorded)
			}
			return errors.Join(err, printReport(command, *asJSON, report))
		})
	}
	return command
}

// recoverAndForget reports what opening the store has recovered.
func recoverAndForget(st *nvstore.Store, forget []string) (report *recoverReport, failure error) {
	report = &recoverReport{Events: []eventReport{}, Forgotten: []userName{}}
	for _, name := range forget {
		switch err := st.Forget(name); {
		case err == nil:
			report.Forgotten = append(report.Forgotten, userName(name))
		case errors.Is(err, nvstore.ErrNotFound), errors.Is(err, nvstore.ErrInUse):
			failure = errors.Join(failure, advise(err, "`nvstore inspect STORE` lists the clients and their processes"))
		default:
			failure = errors.Join(failure, err)
		}
	}
	entries, err := sessionOf(st).List()
	names := map[op.ID][]byte{}
	for _, e := range entries {
		names[e.ID()] = []byte(e.Name)
	}
	for _, event := range sessionOf(st).Events() {
		event.Container = names[event.ContainerID]
		if report.Events = append(report.Events, reportEvent(&event)); event.Damage != "" && err == nil {
			err = fmt.Errorf("slot %d: %w", event.Slot, nvstore.ErrCorrupt)
		}
	}
	return report, errors.Join(failure, err)
}

func (r *recoverReport) print(out *strings.Builder) {
	if len(r.Events) == 0 {
		say(out, "No operation was left unsettled.")
	}
	for _, event := range r.Events {
		say(out, "%v", event)
	}
	for _, name := range r.Forgotten {
		say(out, "Client %v is forgotten.", name)
	}
}
