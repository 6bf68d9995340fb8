package ui

// This file shows a body, a result or a container's value.

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"strings"
	"unicode/utf8"

	"github.com/nvstore/nvstore/internal/op"
	"github.com/nvstore/nvstore/internal/show"
)

// The most bytes that are shown.
const (
	shownText    = 64 << 10
	shownBinary  = 4 << 10
	shownPreview = 96
)

// content is bytes in the form that suits them. Its Text is safe to show.
type content struct {
	Form, Text string
	// Size counts all the bytes, and Shown those in Text.
	Size, Shown int64
}

func contentOf(b []byte) content {
	c, head := content{Size: int64(len(b))}, cutText(b, shownText)
	var indented bytes.Buffer
	switch {
	case !isText(head):
		head = b[:min(len(b), shownBinary)]
		c.Form, c.Text = "binary", hex.Dump(head)
	case len(head) == len(b) && isShallow(b) && json.Indent(&indented, b, "", "  ") == nil:
		c.Form, c.Text = "JSON", lines(indented.String())
	default:
		c.Form, c.Text = "text", lines(string(head))
	}
	c.Shown = int64(len(head))
	return c
}

func isText(b []byte) bool { return utf8.Valid(b) && bytes.IndexByte(b, 0) < 0 }

// isShallow is false for JSON whose indentation would dwarf it.
func isShallow(b []byte) bool {
	const deepest = 32
	depth, quoted := 0, false
	for i := 0; i < len(b) && depth <= deepest; i++ {
		switch c := b[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case !quoted && (c == '[' || c == '{'):
			depth++
		case !quoted && (c == ']' || c == '}'):
			depth--
		}
	}
	return depth <= deepest
}

// cutText cuts between characters.
func cutText(b []byte, size int) []byte {
	if len(b) <= size {
		return b
	}
	end := size
	for end > size-utf8.UTFMax && !utf8.RuneStart(b[end]) {
		end--
	}
	return b[:end]
}

// preview is the start of some bytes, on one line and safe to show.
func preview(b []byte) string {
	head := cutText(b, shownPreview)
	text := show.Line(strings.Join(strings.Fields(string(head)), " "))
	if !isText(head) {
		head = b[:min(len(b), shownPreview/3)]
		text = "0x" + hex.EncodeToString(head)
	}
	if len(head) < len(b) {
		text += "…"
	}
	return text
}

// tooLargeToList returns the size of a value that a table leaves out, or "". No byte
// is shown before its checksum holds, and that takes reading the whole value.
func tooLargeToList(e *op.Element) string {
	if len(e.Value.Bytes) <= shownText {
		return ""
	}
	return "(" + show.Size(len(e.Value.Bytes)) + ")"
}
