package nvlist_test

import (
	"fmt"
	"os"

	"github.com/nvstore/nvstore"
)

// Of two inserts of one key, one links its node and the other finds it there.
func ExampleMap() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	st, err := nvstore.Open(dir, nil)
	if err != nil {
		panic(err)
	}
	defer st.Close()

	settings, _ := st.Map("settings")
	fmt.Println(settings.PutIfAbsent([]byte("colour"), []byte("blue")))
	fmt.Println(settings.PutIfAbsent([]byte("colour"), []byte("red")))
	value, _ := settings.Get([]byte("colour"))
	fmt.Println(string(value))
	// Output:
	// <nil>
	// already exists
	// blue
}

// A node has one deleter. Each client's Backup record says whether it was that, also after a restart.
func Example_deleter() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	open := func() *nvstore.Store {
		st, err := nvstore.Open(dir, nil)
		if err != nil {
			panic(err)
		}
		return st
	}

	st := open()
	tickets, _ := st.Set("tickets")
	_ = tickets.Add([]byte("seat 12"))
	for _, name := range []string{"p", "q"} {
		client, _ := st.Client(name)
		_ = tickets.As(client).Delete([]byte("seat 12")) // as if it died before it saw the answer
	}
	st.Close()

	st = open()
	defer st.Close()
	for _, name := range []string{"p", "q"} {
		client, _ := st.Client(name)
		last := client.Last()
		fmt.Printf("%s: %v %q\n", name, last.TookEffect, last.Key)
	}
	// Output:
	// p: true "seat 12"
	// q: false ""
}
