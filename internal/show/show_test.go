package show

import (
	"strings"
	"testing"
)

func TestUsersBytesStayData(t *testing.T) {
	var out strings.Builder
	table := NewTable(&out, "NAME", "N")
	for _, name := range []string{"café", "", "a\tb\nc", "\x1b[2J", "\xff", "\u202eabc", `"q"`, " pad"} {
		table.Row(Text(name), "1")
	}
	table.Row(Brief("ééé", 5), "raw\t\x1b")
	want := `NAME         N
café         1
""           1
"a\tb\nc"    1
"\x1b[2J"    1
"\xff"       1
"\u202eabc"  1
"\"q\""      1
" pad"       1
éé...        raw\t\x1b
`
	if err := table.Flush(); err != nil || out.String() != want {
		t.Errorf("got\n%s%v", out.String(), err)
	}
}
