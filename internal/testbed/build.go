package testbed

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
)

// RaceDetector reports whether the test binary was built with -race.
var RaceDetector = func() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}()

// BuildCommand builds nvstore in a directory, and returns its path.
func BuildCommand(dir string) (string, error) {
	program := filepath.Join(dir, "nvstore")
	output, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", program, "github.com/nvstore/nvstore/cmd/nvstore").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("building the command: %w\n%s", err, output)
	}
	return program, nil
}
