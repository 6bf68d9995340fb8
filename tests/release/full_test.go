//go:build linux

package release

import (
	"fmt"
	"testing"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

// Format 1 wrote this store, under a cap of 6 MiB. It put a job of 1,000 bytes in "other", and then one batch
// of jobs with keys in "jobs". Filing those used up the reserve, and that release could drain neither queue.
func TestStoreThatWasStuckHalfFiledDrainsWhole(t *testing.T) {
	const batch = 13_000
	st := must(nvstore.Open(unpack(t, "testdata/format1-stuck.tar.gz"), &nvstore.Options{MustExist: true}))
	jobs, other := must(queue.Open(st, "jobs", nil)), must(queue.Open(st, "other", nil))
	for i := range batch {
		job, err := jobs.TryReceive()
		if err != nil || string(job.Body) != fmt.Sprintf("%016d", i) || job.Key != fmt.Sprintf("%036d", i) {
			t.Fatalf("job %d is %+v, %v", i, job, err)
		}
		succeed(t, job.Ack())
	}
	succeed(t, must(other.TryReceive()).Ack())
	if left := must(jobs.Len()) + must(other.Len()); left != 0 {
		t.Errorf("%d jobs are left", left)
	}
	succeed(t, st.Check(t.Context()))
	succeed(t, st.Close())
}
