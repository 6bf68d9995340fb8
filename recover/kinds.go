package recover

import (
	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/tally"
	"github.com/nvstore/nvstore/nvdeque"
	"github.com/nvstore/nvstore/nvlist"
)

// Kinds returns the table of kinds. A new kind is added here.
func Kinds() op.Kinds { return kinds }

var kinds = op.Kinds{
	op.ListCode:     nvdeque.List{},
	op.PriorityCode: nvdeque.Priority{},
	op.DequeCode:    nvdeque.Deque{},
	op.FIFOCode:     nvdeque.FIFO{},
	op.StackCode:    nvdeque.Stack{},
	op.RingCode:     nvdeque.Ring{},

	op.MapCode:    nvlist.NewMap(),
	op.SortedCode: nvlist.NewSorted(),
	op.SetCode:    nvlist.NewSet(),

	op.MultisetCode: nvlist.Multiset{},
	op.CellsCode:    nvlist.Cells{},

	op.TallyCode: tally.Kind{},
}
