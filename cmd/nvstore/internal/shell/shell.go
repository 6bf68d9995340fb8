// Package shell fits the command to the shell that runs it: it quotes words for advice
// that can be pasted, and ends the process after Ctrl-C so that a script stops too.
package shell

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

var plainWord = regexp.MustCompile(`^[\w./:@%+,-]+$`)

// Quote returns text as one word of a command line.
func Quote(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

var (
	// shells give the status 130 to a command that SIGINT has killed. Ksh93 and yash do not.
	shells = []string{"sh", "bash", "rbash", "dash", "ash", "zsh", "mksh", "fish"}
	// wrappers run a command, and if a signal kills it they die of the same.
	wrappers = []string{"sudo", "timeout"}
)

// DieOfInterrupt kills this process by SIGINT if a shell is waiting for it, and otherwise returns.
// Nothing may be catching the signal any more.
//
// Ctrl-C signals both a shell and its command. Bash then waits: if the command dies of the signal,
// the script stops, and if it exits, even with 130, bash takes it that the command had a use for the
// key, and goes on with its loop. A shell shows either ending as 130. Any other parent would
// see the difference, and is promised the exit status.
func DieOfInterrupt() {
	program, parent := describe(os.Getppid())
	for slices.Contains(wrappers, filepath.Base(program)) {
		program, parent = describe(parent)
	}
	// A login shell's name begins with a dash.
	if slices.Contains(shells, strings.TrimPrefix(filepath.Base(program), "-")) && interruptSelf() {
		time.Sleep(time.Second) // another thread may be the one that takes the signal
	}
}
