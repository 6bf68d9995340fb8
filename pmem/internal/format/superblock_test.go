//go:build (linux || darwin) && (amd64 || arm64)

package format

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

// Three updaters in a row are each killed before any one of their calls, or not at all.
func TestOnlyOneSuperblockIsEverInDoubt(t *testing.T) {
	const ways = 6
	opened, err := os.Create(filepath.Join(t.TempDir(), JournalName))
	if err != nil {
		t.Fatal(err)
	}
	defer opened.Close()
	for kills := range ways * ways * ways {
		record := (&Superblock{State: HeapClean}).Encode()
		for _, at := range []layout.Size{0, layout.PageSize} {
			if _, err := opened.WriteAt(record, int64(at)); err != nil {
				t.Fatal(err)
			}
		}
		unsynced := map[layout.Offset]bool{}
		for _, calls := range []int{kills % ways, kills / ways % ways, kills / ways / ways} {
			killed := errors.New("killed")
			journal := system.Machine{Disk: func(call system.Call) error {
				if calls--; calls < 0 {
					return killed
				}
				if call.Kind == system.Sync {
					clear(unsynced)
					return nil
				}
				if unsynced[call.Span.Start] = true; len(unsynced) > 1 {
					t.Fatalf("kills %d: a power cut could tear both copies", kills)
				}
				return call.Perform()
			}}.Wrap(opened, JournalName)
			if err := UpdateSuperblock(journal, func(b *Superblock) { b.Epoch++ }); err != nil && !errors.Is(err, killed) {
				t.Fatal(err)
			}
		}
	}
}
