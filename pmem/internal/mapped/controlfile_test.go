package mapped

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/nvstore/nvstore/pmem/internal/format"
	"github.com/nvstore/nvstore/pmem/internal/layout"
	"github.com/nvstore/nvstore/pmem/internal/system"
)

func TestEveryKernelPageInUseHasAllItsBlocks(t *testing.T) {
	defer func(real layout.Size) { kernelPage = real }(kernelPage)
	for _, kernelPage = range []layout.Size{4 << 10, 16 << 10, 64 << 10} {
		opened, err := os.Create(filepath.Join(t.TempDir(), format.ControlName))
		if err != nil {
			t.Fatal(err)
		}
		backed := map[layout.Offset]bool{}
		control := system.Machine{Disk: func(call system.Call) error {
			for at := call.Span.Start; at < call.Span.End(); at = at.Plus(layout.PageSize) {
				backed[at] = call.Kind != system.Punch
			}
			return nil
		}}.Wrap(opened, format.ControlName)
		extent := layout.RoundUp(layout.InitialExtent, MarksUnit)
		region := &Region{Control: &Control{MarksBacked: uint64(extent)}}
		for _, err := range []error{
			Invalidate(control), Clear(control, format.Header{Extent: extent}),
			BackSlots(control, layout.SlotsPerChunk), region.BackMarks(control, 9<<30), opened.Close(),
		} {
			if err != nil {
				t.Fatal(err)
			}
		}
		for at, has := range backed {
			for page := at &^ layout.Offset(kernelPage-1); has && page < layout.RoundUp(at+1, kernelPage); page = page.Plus(layout.PageSize) {
				if !backed[page] {
					t.Fatalf("with pages of %d bytes, %#x has blocks and %#x has none", kernelPage, at, page)
				}
			}
		}
	}
}
