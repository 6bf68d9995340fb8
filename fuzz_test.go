package nvstore_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/queue"
)

// FuzzNamesOfThings reads a text as a list's node and as a job's id. Only the real ones may name anything.
func FuzzNamesOfThings(f *testing.F) {
	st, _ := nvtest.Open(f, nil)
	list, q := must(st.List("list")), must(queue.Open(st, "jobs", nil))
	realNode, realID := must(list.PushBack([]byte("value"))), must(q.Enqueue(f.Context(), nil))
	for _, seed := range []string{realNode.String(), realID.String(), strings.Repeat("F", 32), strings.Repeat("0", 32), "0g"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		judge := func(printed string, genuine bool, err error) {
			if printed != strings.ToLower(text) || genuine && err != nil || !genuine && !errors.Is(err, nvstore.ErrNotFound) {
				t.Errorf("%q is read as %s, and finds: %v", text, printed, err)
			}
		}
		fuzzing.Bounded(t, len(text), fuzzing.Request, func() {
			if node := new(nvstore.Node); node.UnmarshalText([]byte(text)) == nil {
				judge(node.String(), *node == realNode, errorOf(list.Get(*node)))
			}
			if id, err := queue.ParseID(text); err == nil {
				judge(id.String(), id == realID, errorOf(q.Get(id)))
			}
		})
	})
}
