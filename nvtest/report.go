package nvtest

import (
	"fmt"
	"go/token"
	"path"
	"reflect"
	"regexp"
	"runtime"
	"strings"

	"github.com/nvstore/nvstore"
)

// report tells of a trial that has failed: where each crash fell, and how to repeat them.
func report(test string, crashed []*process, crashes plan) string {
	var text strings.Builder
	if len(crashed) == 0 {
		text.WriteString("nvtest: this trial failed with no crash.\n")
	} else {
		text.WriteString("nvtest: this trial failed.\n")
	}
	for i, p := range crashed {
		fmt.Fprintf(&text, "Run %d %s,\n%s", i+1, p.planned.describe(), place(p.stack))
	}
	levels := strings.Split(test, "/")
	for i := range levels {
		levels[i] = "^" + strings.ReplaceAll(regexp.QuoteMeta(levels[i]), "'", `'\''`) + "$"
	}
	fmt.Fprintf(&text, "Replay it with: %s=%v go test -run '%s'", replayVariable, crashes, strings.Join(levels, "/"))
	return text.String()
}

func callers() []uintptr {
	stack := make([]uintptr, 128)
	return stack[:runtime.Callers(2, stack)]
}

var module = reflect.TypeFor[nvstore.Store]().PkgPath()

// place lists a stack's frames in the user's code, under the call of ours that they were in.
func place(stack []uintptr) string {
	var users strings.Builder
	where := "inside the store"
	for frames, more := runtime.CallersFrames(stack), true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		function, short := frame.Function, path.Base(frame.Function)
		ours := strings.HasPrefix(function, module+".") || strings.HasPrefix(function, module+"/")
		switch {
		case strings.HasPrefix(function, "runtime.") || strings.HasPrefix(function, "sync."):
		case !ours || strings.HasSuffix(frame.File, "_test.go"):
			fmt.Fprintf(&users, "    %s:%d in %s\n", frame.File, frame.Line, short)
		case users.Len() != 0:
		case short == "nvtest.(*process).exit":
			where = "after the work had returned"
		case short == "nvtest.(*Options).open":
			where = "while the store recovered from the crash before"
		case !strings.Contains(function, "/internal/") && token.IsExported(short[strings.LastIndex(short, ".")+1:]):
			where = "inside " + short
		}
	}
	if users.Len() == 0 {
		return "  " + where + "\n"
	}
	return "  " + where + ", called from\n" + users.String()
}
