package release

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Package expvar serves the command line on http.DefaultServeMux, in any program that links it.
func TestUsersAreToldOfDebugVars(t *testing.T) {
	linked := slices.Contains(goLines(t, "list", "-deps", "."), "expvar")
	for _, page := range []string{"README.md", "doc.go"} {
		if told := strings.Contains(string(must(os.ReadFile(filepath.Join(checkout, page)))), "/debug/vars"); told != linked {
			t.Errorf("expvar is linked: %t; %s says so: %t", linked, page, told)
		}
	}
}
