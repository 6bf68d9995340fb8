package nvdeque_test

import (
	"fmt"
	"os"

	"github.com/nvstore/nvstore"
)

// A move is one round, even from one end of a deque to the other.
func ExampleDeque() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	st, err := nvstore.Open(dir, nil)
	if err != nil {
		panic(err)
	}
	defer st.Close()

	inbox, _ := st.Deque("inbox")
	_ = inbox.Back().PushAll([][]byte{[]byte("first"), []byte("second")})
	_ = nvstore.Move(inbox.Front(), inbox.Back())
	value, err := inbox.PopFront()
	fmt.Println(string(value), err)
	// Output: second <nil>
}

// A popped value stays in its client's Backup record, so one that the caller never saw is not lost.
func Example_recovery() {
	dir, _ := os.MkdirTemp("", "example")
	defer os.RemoveAll(dir)
	open := func() (*nvstore.Store, *nvstore.Client) {
		st, err := nvstore.Open(dir, nil)
		if err != nil {
			panic(err)
		}
		client, _ := st.Client("reader")
		return st, client
	}

	st, client := open()
	inbox, _ := st.Deque("inbox")
	_ = inbox.PushBack([]byte("hello"))
	_, _ = inbox.As(client).PopFront() // as if it died before it saw the answer
	st.Close()

	st, client = open()
	defer st.Close()
	last := client.Last()
	fmt.Println(last.Operation, last.Container, string(last.Value))
	// Output: pop inbox hello
}
