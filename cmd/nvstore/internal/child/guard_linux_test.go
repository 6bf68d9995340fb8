package child

import (
	"os"
	"os/exec"
	"testing"
)

func TestACommandThatTheGuardHasNotHeardOfIsFoundByItsPipe(t *testing.T) {
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = reader.Close(), writer.Close() }()
	if got := groupWritingTo(inodeOf(writer)); got != 0 {
		t.Fatalf("found group %d before the command began", got)
	}
	command := exec.Command("sleep", "60")
	command.Stderr, command.SysProcAttr = writer, newSession()
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = command.Process.Kill(), command.Wait() }()
	if got := groupWritingTo(inodeOf(writer)); int(got) != command.Process.Pid {
		t.Errorf("found group %d, want %d", got, command.Process.Pid)
	}
}
