package main

import (
	"cmp"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/cmd/nvstore/internal/progress"
	"github.com/nvstore/nvstore/internal/graph"
	"github.com/nvstore/nvstore/pmem"
)

func init() { register(groupOperate, graphCommand) }

var graphFormats = map[string]func(*graph.Picture) string{"svg": (*graph.Picture).SVG, "dot": (*graph.Picture).DOT}

func graphCommand() *cobra.Command {
	const mostEnds = 1000
	command := &cobra.Command{
		Use:   "graph STORE NAME",
		Short: "Draw a container, with its half-finished operations",
		Long: `Draws a container's nodes and links as they lie in the heap, with their colours,
marks, deleters and owners. Of a long container it draws the two ends, and every
node that is owned or marked.

It changes nothing, and works on a store in use and on a read-only mount. Run it
before any command that opens the store, since that recovers dead clients.`,
		Example: `  nvstore graph jobs.nv inbox > inbox.svg
  nvstore graph jobs.nv inbox --format dot | dot -Tpdf > inbox.pdf`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(1),
	}
	format := command.Flags().String("format", "svg", "svg, or dot for Graphviz")
	ends := command.Flags().Int("ends", 6, "how many nodes to draw at each end of a long container")
	command.RunE = func(command *cobra.Command, args []string) error {
		draw, ok := graphFormats[*format]
		if !ok {
			return usagef("--format is svg or dot, not %q", *format)
		}
		if *ends < 1 || *ends > mostEnds {
			return usagef("--ends is from 1 to %d", mostEnds)
		}
		var picture *graph.Picture
		meter := progress.Start("drawing", "")
		err := withPrivate(command, args[0], func(heap *pmem.Heap) (err error) {
			picture, err = graph.Take(command.Context(), heap, args[1], *ends)
			return err
		})
		if meter.Stop(); errors.Is(err, nvstore.ErrNotFound) {
			return advise(err, "`nvstore ls STORE` lists the containers")
		} else if err != nil {
			return err
		}
		_, err = io.WriteString(outputOf(command), draw(picture))
		return cmp.Or(picture.Damage, err)
	}
	return command
}
