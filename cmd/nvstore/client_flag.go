package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/backup"
	"github.com/nvstore/nvstore/internal/session"
)

// clientFlag is --client.
type clientFlag struct {
	command *cobra.Command
	name    string
}

func addClientFlag(command *cobra.Command, usage string) *clientFlag {
	flag := &clientFlag{command: command}
	command.Flags().StringVar(&flag.name, "client", "", usage)
	return flag
}

func (f *clientFlag) given() bool { return f != nil && f.command.Flags().Changed("client") }

func (f *clientFlag) check() error {
	if !f.given() {
		return nil
	}
	if err := backup.CheckName(f.name); err != nil {
		return fmt.Errorf("--client: %w", err)
	}
	return nil
}

// open returns the named client, or nil if there is none. Closing the store closes it.
func (f *clientFlag) open(st *nvstore.Store) (*nvstore.Client, error) {
	if !f.given() {
		return nil, nil
	}
	return st.Client(f.name)
}

func clientOf(client *nvstore.Client) *session.Client { return (*session.Client)(client) }
