package tally

import (
	"strconv"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/pmem"
)

// Picture implements op.Pictured. It shows the counters that are held or are not
// zero, each with its index as the key and its count in decimal as the value.
func (Kind) Picture(x *op.Client, c *op.Container, add func(op.Figure)) {
	for counter := range Counters {
		f := op.Figure{At: Of(x, c).at(counter), Key: []byte{byte(counter)}}
		word := f.Look(&x.Reader, f.At)
		if pack(word>>checkBits) != word {
			pmem.Damaged(f.At, "a counter fails its check")
		}
		if f.Value = strconv.AppendUint(nil, word>>checkBits, 10); word != 0 || f.Notable() {
			add(f)
		}
	}
}
