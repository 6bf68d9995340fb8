package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore/queue"
)

// stateFlag is --state: some of the states that a command applies to.
type stateFlag struct{ allowed, chosen []queue.State }

func addStateFlag(command *cobra.Command, verb string, allowed ...queue.State) *stateFlag {
	f := &stateFlag{allowed: allowed}
	command.Flags().Var(f, "state", fmt.Sprintf("%s the jobs in this `STATE`, or several with commas between: %s", verb, strings.Join(f.names(), ", ")))
	_ = command.RegisterFlagCompletionFunc("state", cobra.FixedCompletions(f.names(), cobra.ShellCompDirectiveNoFileComp)) // the flag exists
	return f
}

func (f *stateFlag) names() (names []string) {
	for _, state := range f.allowed {
		names = append(names, state.String())
	}
	return append(names, "all")
}

func (*stateFlag) Type() string { return "state" }

func (*stateFlag) String() string { return "" }

// Set takes the place of an earlier one, as for any flag.
func (f *stateFlag) Set(text string) error {
	f.chosen = nil
	for name := range strings.SplitSeq(text, ",") {
		switch at := slices.Index(f.names(), name); at {
		case -1:
			return fmt.Errorf("want %s", strings.Join(f.names(), ", "))
		case len(f.allowed):
			f.chosen = append(f.chosen, f.allowed...)
		default:
			f.chosen = append(f.chosen, f.allowed[at])
		}
	}
	return nil
}

// or returns the states that were chosen, in the command's own order, or else the defaults.
func (f *stateFlag) or(defaults ...queue.State) []queue.State {
	if f.chosen == nil {
		return defaults
	}
	return slices.DeleteFunc(slices.Clone(f.allowed), func(s queue.State) bool { return !slices.Contains(f.chosen, s) })
}
