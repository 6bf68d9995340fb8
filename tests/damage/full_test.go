package damage

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/session"
)

func TestAFullStoreDrainsPastDamagedValues(t *testing.T) {
	const spoiled = 50
	st := get(nvstore.Open(t.TempDir(), &nvstore.Options{MaxSize: 8 << 20}))
	defer func() { must(t, st.Close()) }()
	d, pushed := get(st.Deque("inbox")), 0
	value := func(i int) []byte { return fmt.Appendf(nil, "%0500d", i) }
	for ; d.PushBack(value(pushed)) == nil; pushed++ {
	}
	for i := 0; ; i++ {
		if _, err := st.Deque(fmt.Sprintf("%*d", len(session.DamagedName), i)); errors.Is(err, nvstore.ErrFull) {
			break
		} else if err != nil {
			t.Fatal(err)
		}
	}
	must(t, sessionOf(st).Run(nil, func(x *op.Client) error {
		items, _ := itemsOf(x, "inbox", 0)
		for _, item := range items[:spoiled] {
			x.M.Add((item.Start+64)&^7, 1)
		}
		return nil
	}))
	for i := range pushed {
		got, err := d.PopFront()
		if errors.Is(err, nvstore.ErrCorrupt) != (i < spoiled) || i >= spoiled && string(got) != string(value(i)) {
			t.Fatalf("value %d: got %.20q, %v", i, got, err)
		}
	}
	if count := get(get(st.Deque(session.DamagedName)).Len()); count != spoiled {
		t.Errorf("%d values were set aside", count)
	}
}
