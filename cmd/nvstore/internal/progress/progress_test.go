package progress

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyLongWorkIsShown(t *testing.T) {
	for _, test := range []struct {
		lasts time.Duration
		least int64
		want  string
	}{
		{quietTime - time.Millisecond, 0, ""},
		{quietTime + time.Millisecond, 1200, eraseLine + "loading: 1,200 values" + eraseLine},
		{time.Hour, 1201, ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			meter := start(&out, test.least, "loading", "values")
			meter.Add(1200)
			time.Sleep(test.lasts)
			if meter.Stop(); out.String() != test.want {
				t.Errorf("%+v: got %q", test, out.String())
			}
		})
	}
}
