package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/ui"
)

func init() { register(groupOperate, uiCommand) }

func uiCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "ui STORE",
		Short: "Serve a dashboard for the browser",
		Long: `Serves a dashboard of queues, jobs, containers and recovery until Ctrl-C, and
prints the address to open. That has a token, which is new at each start. Whoever
has it can read and change all the store's data, and nobody else sees anything.

There is no TLS. From another machine, use a tunnel such as ssh -L.`,
		Example: `  nvstore ui jobs.nv
  nvstore ui jobs.nv --listen 127.0.0.1:9478 --read-only`,
		Args:              argumentsAsInUse,
		ValidArgsFunction: completeNames(0),
	}
	var options ui.Options
	address := command.Flags().String("listen", "127.0.0.1:0", "serve on this `HOST:PORT`; port 0 is any that is free")
	command.Flags().BoolVar(&options.ReadOnly, "read-only", false, "remove every action")
	command.RunE = func(command *cobra.Command, args []string) error {
		host, port, _ := net.SplitHostPort(*address)
		if port == "" {
			return usagef("--listen wants an address such as 127.0.0.1:9478, not %q", *address)
		}
		return withStore(command, args[0], func(st *nvstore.Store) error {
			listener, err := net.Listen("tcp", *address)
			if err != nil {
				return advise(err, "give --listen another address")
			}
			defer listener.Close()
			door := newDoor(ui.Handler(st, &options), host, listener.Addr().(*net.TCPAddr).AddrPort())
			if !door.local {
				notef("other machines can reach %v, and the token and the data travel to them unencrypted", listener.Addr())
			}
			if _, err := fmt.Fprintln(outputOf(command), door.address); err != nil {
				return err
			}
			server := &http.Server{Handler: door, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 5 * time.Minute}
			defer context.AfterFunc(command.Context(), func() { _ = server.Close() })()
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				return err
			}
			return command.Context().Err()
		})
	}
	return command
}
