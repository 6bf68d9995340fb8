// Package show prints reports. Users' bytes stay data in them: they cannot move
// the cursor, end a line or shift a column.
package show

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// Text returns users' bytes for a table or a sentence: as they are if that is
// safe and unambiguous, and otherwise quoted as in Go.
func Text[T ~string | ~[]byte](bytes T) string {
	s := string(bytes)
	if s == "" || s[0] == '"' || strings.TrimSpace(s) != s || strings.Contains(s, "  ") || Line(s) != s {
		return strconv.Quote(s)
	}
	return s
}

// Brief is Text for at most limit bytes, with "..." in place of the rest.
func Brief[T ~string | ~[]byte](bytes T, limit int) string {
	if len(bytes) <= limit {
		return Text(bytes)
	}
	end := limit
	for end > max(0, limit-utf8.UTFMax) && !utf8.RuneStart(bytes[end]) {
		end--
	}
	return Text(bytes[:end]) + "..."
}

// Line escapes whatever is not printable.
func Line(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && size == 1 || !strconv.IsPrint(r) {
			quoted := strconv.Quote(s[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// Size returns a number of bytes with a unit, such as "1.5 MiB".
func Size[T ~int | ~int64 | ~uint64](bytes T) string { return humanize.IBytes(uint64(bytes)) }

// Count returns a number with its noun, such as "1 value" or "1,200 values".
func Count[T ~int | ~int64 | ~uint64](n T, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// JSON prints a report as indented JSON.
func JSON(w io.Writer, report any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(report)
}

// Table prints aligned columns.
type Table struct{ w *tabwriter.Writer }

// NewTable starts a table with its headings.
func NewTable(w io.Writer, headings ...string) Table {
	t := Table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	t.Row(headings...)
	return t
}

// Row adds a row. Pass users' bytes through Text; Row only keeps them harmless.
func (t Table) Row(cells ...string) {
	escaped := make([]string, len(cells))
	for i, cell := range cells {
		escaped[i] = Line(cell)
	}
	_, _ = fmt.Fprintln(t.w, strings.Join(escaped, "\t")) // buffered until Flush
}

// Flush prints the table.
func (t Table) Flush() error { return t.w.Flush() }
