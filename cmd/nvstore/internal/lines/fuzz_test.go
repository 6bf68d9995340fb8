package lines

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/internal/fuzzing"
)

func readEvery(source io.Reader, format Format, limit int) (values []string, err error) {
	for r := NewReader(source, format, limit); ; {
		value, err := r.Next()
		if err != nil {
			return values, err
		}
		values = append(values, string(value))
	}
}

// splitPlainly is what a Reader must do with input that has no byte-order mark.
func splitPlainly(input string, format Format, limit int) (values []string, err error) {
	parts := []string{input}
	if format != Raw {
		parts = strings.Split(input, format.Terminator())
	}
	for i, part := range parts {
		last := i == len(parts)-1
		if format == Text && !last {
			part = strings.TrimSuffix(part, "\r")
		}
		if len(part) > limit {
			return values, nvstore.ErrLimit
		}
		if part != "" || format == Raw || format == NUL && !last {
			values = append(values, part)
		}
	}
	return values, io.EOF
}

// FuzzReader holds that values do not depend on how the input arrives, or on its encoding.
func FuzzReader(f *testing.F) {
	for _, seed := range []string{
		"a\r\n\nb\r", "\x00a\x00\x00", "12345678\r\n123456789\n", "é\n😀", markUTF8 + "a", markUTF16Little + "a\x00\n\x00\x3d\xd8", markUTF32Big, "",
	} {
		for format := range Raw + 1 {
			f.Add(seed, uint8(format), uint8(8))
		}
	}
	f.Fuzz(func(t *testing.T, input string, formatNumber, limitNumber uint8) {
		format, limit := Format(formatNumber)%(Raw+1), int(limitNumber)
		var values []string
		var ended error
		fuzzing.Bounded(t, len(input), fuzzing.Parser+2*firstBuffer, func() { values, ended = readEvery(strings.NewReader(input), format, limit) })
		same := func(how string, others []string, err error) {
			t.Helper()
			if !slices.Equal(others, values) || errors.Is(err, io.EOF) != errors.Is(ended, io.EOF) {
				t.Errorf("%q gives %q, %v; but %s, %q, %v", input, values, ended, how, others, err)
			}
		}
		others, err := readEvery(iotest.OneByteReader(strings.NewReader(input)), format, limit)
		same("a byte at a time", others, err)
		marked := slices.ContainsFunc([]string{markUTF8, markUTF16Big, markUTF16Little, markUTF32Big}, func(mark string) bool { return strings.HasPrefix(input, mark) })
		if format == Text && marked {
			return
		}
		others, err = splitPlainly(input, format, limit)
		if same("split plainly", others, err); format == Text && utf8.ValidString(input) {
			wide, _ := binary.Append([]byte(markUTF16Big), binary.BigEndian, utf16.Encode([]rune(input)))
			others, err = readEvery(bytes.NewReader(wide), format, limit)
			same("in UTF-16", others, err)
		}
	})
}

// FuzzJSON holds that a text is never altered, and that whatever package json writes is accepted.
func FuzzJSON(f *testing.F) {
	for _, seed := range []string{`{"Text":"a"}`, `{"Text":"\ud83d\ude00\\ud83d"}`, `{"Text":"\ude00"}`, "{\"Text\":\"\xff\"}", `{"Text":1}`, `[{}]`, "{}\r{}", `{"Text":"\`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		var read, again struct{ Text string }
		var err error
		fuzzing.Bounded(t, len(line), fuzzing.Parser, func() { err = ParseJSON([]byte(line), &read, "a text") })
		if given := strings.Contains(line, "\ufffd") || strings.Contains(strings.ToLower(line), `\ufffd`); err == nil && !given && strings.Contains(read.Text, "\ufffd") {
			t.Errorf("%q is read as %q", line, read.Text)
		}
		if read.Text = line; utf8.ValidString(line) {
			written, _ := json.Marshal(read)
			if err := ParseJSON(written, &again, "a text"); err != nil || again != read {
				t.Errorf("%s is read as %q, %v", written, again.Text, err)
			}
		}
	})
}
