package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/lines"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/shell"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/transfer"
	"github.com/nvstore/nvstore/internal/catalog"
	recovery "github.com/nvstore/nvstore/recover"
)

func init() { register(groupData, pushCommand) }

type pushFlags struct {
	from, key string
	kind      *string
	priority  int64
	front     bool
	wait      time.Duration
	format    func() lines.Format
	client    *clientFlag
	options   *nvstore.Options
	hooks     kindHooks[pushFunc]
	// prepared is set if the flags alone say that the kind is a composite.
	prepared sinkFunc
}

func pushCommand() *cobra.Command {
	var f pushFlags
	command := &cobra.Command{
		Use:   "push STORE NAME [VALUE...]",
		Short: "Add values, or the lines of a file",
		Long: `Adds the values, or else the lines of --from FILE or of standard input. It
creates the store and the container if they are absent: a deque, or the --kind
given. For jobs that work will run, that is --kind queue, which any flag that
only jobs have implies. A job's --key or --unique-key covers all the values, which
then go in together or not at all.

With --client and --from, a rerun resumes after the last line that went in, so
each line goes in once however often the command is killed.`,
		Example: `  nvstore push jobs.nv inbox first second
  nvstore push jobs.nv email --kind queue --from addresses.txt
  nvstore push jobs.nv email --at '2031-01-31 09:00' --ids reminder
  nvstore push jobs.nv email --group ann --header lang=fr welcome
  nvstore push jobs.nv email --jsonl '{"body":{"to":"ann"},"key":"order-17","delay":"5m"}'
  tail -f app.log | nvstore push jobs.nv inbox
  nvstore push jobs.nv inbox --client importer --from big.txt
  nvstore push jobs.nv photos --raw --from cat.jpg
  nvstore push jobs.nv urgent --priority 1 'call back'`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
		RunE:              f.run,
	}
	flags := command.Flags()
	flags.StringVar(&f.from, "from", "-", "read this `FILE`; - is standard input")
	flags.BoolVar(&f.front, "front", false, "add at the front")
	flags.StringVar(&f.key, "key", "", "the key to add at, which must be absent; for a queue, the jobs' deduplication key")
	flags.Int64Var(&f.priority, "priority", 0, "the values' priority")
	flags.Var(newDuration(&f.wait), "wait", "wait this long for room whenever there is none")
	f.kind = addKindFlag(command, "the `KIND` to create, or that the container must be (default deque)")
	f.format = formatFlags(command, "the whole input is one value")
	f.client = addClientFlag(command, "run as the client of this `ID`; with --from, resume where it stopped")
	f.options = creating(command)
	flags.BoolVar(&f.options.AlwaysSync, "sync", false, "make each value durable before the next")
	f.hooks = addKindHooks(command, func(c composite) func(*pflag.FlagSet) pushFunc { return c.push })
	command.MarkFlagsMutuallyExclusive("jsonl", "raw")
	return command
}

func (f *pushFlags) run(command *cobra.Command, args []string) error {
	if err := errors.Join(checkNames(args[1]), f.client.check()); err != nil {
		return err
	}
	arguments, fromGiven := transfer.Arguments(args[2:]), command.Flags().Changed("from")
	push, typed := transfer.Push{From: &arguments, Singly: f.options.AlwaysSync}, false
	if len(arguments) == 0 {
		in, err := openInput(command.Context(), f.from)
		if err != nil {
			return err
		}
		defer in.close()
		push.From, typed = lines.NewReader(in, f.format(), nvstore.MaxValueSize), progress.IsTerminal(in.file)
	} else if fromGiven {
		return usagef("give either values or --from")
	}
	place := transfer.Place{Side: sideIf(!f.front), Key: given(command, "key", &f.key), Priority: given(command, "priority", &f.priority)}
	spec, wayOut, err := f.toCreate(args[1], place)
	if err != nil {
		return err
	}
	if prepare, ok := f.hooks.byKind[spec.Kind]; ok {
		if f.prepared, err = prepare(command.Context(), place, &push); err != nil {
			return err
		}
	}
	f.options.MustExist = wayOut != ""
	var entry *catalog.Entry
	err = withOptions(command, args[0], *f.options, func(st *nvstore.Store) (err error) {
		if f.options.MustExist {
			entry, err = sessionOf(st).Find(args[1])
		} else {
			entry, err = findOrCreate(st, spec)
		}
		if err != nil {
			return err
		}
		client, err := f.client.open(st)
		if err != nil {
			return err
		}
		if push.To, err = f.sink(command, st, client, entry, place, &push); err != nil {
			return err
		}
		if typed {
			fmt.Fprintln(os.Stderr, "Type a value on each line, then Ctrl-D.")
		} else {
			push.Meter = progress.Start("pushing", "values")
			defer push.Meter.Stop()
		}
		if client != nil && fromGiven {
			err = push.Resume(client, entry.ID())
		}
		if err == nil {
			err = push.Run(command.Context())
		}
		if printer, ok := push.To.(interface{ outputError() error }); ok && err == nil {
			return printer.outputError()
		}
		return advisePush(err, entry)
	})
	if wayOut != "" && entry == nil && (errors.Is(err, nvstore.ErrNoStore) || errors.Is(err, nvstore.ErrNotFound)) {
		return advise(err, wayOut)
	}
	return err
}

// toCreate describes the container that push makes if there is none. If the flags do
// not say enough for that, it returns advice instead.
func (f *pushFlags) toCreate(name string, place transfer.Place) (spec catalog.Spec, wayOut string, err error) {
	kind := cmp.Or(*f.kind, f.hooks.implied())
	switch plain := recovery.Kinds().ByName(kind); {
	case kind == "" && place.Key != nil:
		return spec, "several kinds have keys; to create one, add --kind queue, map or sorted", nil
	case kind == "" && place.Priority != nil:
		return spec, "two kinds have priorities; to create one, add --kind queue or --kind priority", nil
	case plain != nil && transfer.Sized(plain):
		return spec, fmt.Sprintf("`nvstore create STORE %s --kind %s --capacity N` makes it", shell.Quote(name), kind), nil
	}
	if spec, err = defaultSpec(name, cmp.Or(kind, "deque")); err == nil && kind != "" {
		err = f.check(&catalog.Entry{Spec: spec}, place)
	}
	return spec, "", err
}

// check refuses the flags that a container would not heed.
func (f *pushFlags) check(entry *catalog.Entry, place transfer.Place) error {
	if err := f.hooks.refuseOthers(entry.Kind); err != nil {
		return advise(err, "leave that flag out, or use another name and no --kind, and push makes a "+f.hooks.implied())
	}
	if _, isComposite := f.hooks.byKind[entry.Kind]; isComposite {
		if f.front {
			return usagef("--front does not apply to a %s", entry.Kind)
		}
		return nil
	}
	if err := refuseUnheeded(place, entry); err != nil {
		return err
	}
	if needsKey(entry) && place.Key == nil {
		return advise(usagef("%q is a %s, so a value needs a key", entry.Name, entry.Kind), "use `nvstore put`, or --key")
	}
	if transfer.FormOf(entry).Members() && place.Key != nil {
		return usagef("%q is a %s, whose values are their own keys", entry.Name, entry.Kind)
	}
	return nil
}

func (f *pushFlags) sink(command *cobra.Command, st *nvstore.Store, client *nvstore.Client, entry *catalog.Entry, place transfer.Place, push *transfer.Push) (_ transfer.Sink, err error) {
	if *f.kind != "" && entry.Kind != *f.kind {
		return nil, requireKind(entry, *f.kind)
	}
	if err := f.check(entry, place); err != nil {
		return nil, err
	}
	if prepare, ok := f.hooks.byKind[entry.Kind]; ok {
		sink := f.prepared
		if sink == nil {
			if sink, err = prepare(command.Context(), place, push); err != nil {
				return nil, err
			}
		}
		return sink(st, client, entry, f.wait)
	}
	to, err := endAt(command, entry, place)
	return transfer.EndSink{Store: sessionOf(st), Client: clientOf(client), To: to, Wait: f.wait}, err
}

func advisePush(err error, entry *catalog.Entry) error {
	switch {
	case errors.Is(err, transfer.ErrOtherInput):
		return advise(err, "to push this input from its start, use another --client or `nvstore recover STORE --forget ID`")
	case errors.Is(err, lines.ErrEncoding):
		return advise(err, "save it as UTF-8, or pass exact bytes with -0 or --raw")
	case errors.Is(err, nvstore.ErrExists):
		return advise(fmt.Errorf("the key in %q: %w", entry.Name, err), "`nvstore put` replaces a value")
	case !transfer.Plain(entry):
	case errors.Is(err, nvstore.ErrUnsupported) && needsKey(entry):
		return advise(fmt.Errorf("%q is a %s: %w", entry.Name, entry.Kind, err), "use `nvstore put`")
	case errors.Is(err, nvstore.ErrUnsupported):
		return advise(err, "try without --front")
	case errors.Is(err, nvstore.ErrFull) && entry.Parts[0].Capacity > 0:
		return advise(err, "take values out, or use --wait")
	}
	return err
}
