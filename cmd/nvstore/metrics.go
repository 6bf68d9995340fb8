package main

import (
	"cmp"
	"net"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/monitor"
	"github.com/nvstore/nvstore/internal/sample"
)

func init() { register(groupOperate, metricsCommand) }

func metricsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "metrics STORE",
		Short: "Print or serve Prometheus metrics",
		Long: `Prints the store's space, durability lag, clients, lengths and job counts in
Prometheus's text format. With --listen it serves them at /metrics, to anybody
who can reach that address.`,
		Example: `  nvstore metrics jobs.nv
  nvstore metrics jobs.nv --listen 127.0.0.1:9477`,
		Annotations:       onlyLooks,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	address := command.Flags().String("listen", "", "serve on this `HOST:PORT` instead of printing once")
	take := samplingFlag(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		serving := command.Flags().Changed("listen")
		if _, port, _ := net.SplitHostPort(*address); serving && port == "" {
			return usagef("--listen wants an address such as 127.0.0.1:9477, not %q", *address)
		}
		return withStore(command, args[0], func(st *nvstore.Store) error {
			if serving {
				listener, err := net.Listen("tcp", *address)
				if err != nil {
					return advise(err, "give --listen another address")
				}
				notef("serving http://%v/metrics", listener.Addr())
				return monitor.Serve(command.Context(), listener, func() (*sample.Sample, error) { return take(st) })
			}
			s, err := take(st)
			if err != nil {
				return err
			}
			text, err := monitor.Metrics(s)
			if err == nil {
				_, err = outputOf(command).Write(text)
			}
			return cmp.Or(s.Err(), err)
		})
	}
	return command
}

// samplingFlag adds --walk, and returns a function that samples within it.
func samplingFlag(command *cobra.Command) func(*nvstore.Store) (*sample.Sample, error) {
	walk := command.Flags().Uint32("walk", 100_000, "the most values to count in one sample, for the kinds that keep no count")
	return func(st *nvstore.Store) (*sample.Sample, error) { return sample.Take(st, int(min(*walk, 1<<31-1))) }
}
