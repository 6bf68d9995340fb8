package testbed

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
)

// RaceDetector reports whether the test binary was built with -race.
var RaceDetector = func() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}()

// Overlay returns a file for the go command's -overlay, which then takes these sources for those at their absolute paths.
func Overlay(t testing.TB, sources map[string]string) string {
	t.Helper()
	write := func(data []byte) string {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	copies := map[string]string{}
	for path, source := range sources {
		copies[path] = write([]byte(source))
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": copies})
	if err != nil {
		t.Fatal(err)
	}
	return write(overlay)
}

// BuildCommand builds nvstore in a directory, and returns its path.
func BuildCommand(dir string) (string, error) {
	program := filepath.Join(dir, "nvstore")
	output, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", program, "github.com/nvstore/nvstore/cmd/nvstore").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("building the command: %w\n%s", err, output)
	}
	return program, nil
}
