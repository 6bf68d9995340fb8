package main

// This file is the environment that work gives to a job's command.

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/nvstore/nvstore/queue"
)

const headerPrefix = "NVSTORE_JOB_HEADER_"

// headerSpace is how much of the environment headers can take. With much more, the
// system would refuse to start the command, and so that one job would stop every worker.
const headerSpace = 64 << 10

func jobVariables(job *queue.Job) []string {
	text := func(s string) string { return strings.ReplaceAll(s, "\x00", "\uFFFD") }
	variables := []string{
		"NVSTORE_JOB_ID=" + job.ID.String(),
		fmt.Sprint("NVSTORE_JOB_ATTEMPT=", job.Attempts),
		"NVSTORE_JOB_KEY=" + text(job.Key),
		"NVSTORE_JOB_GROUP=" + text(job.Group),
		"NVSTORE_JOB_QUEUE=" + text(job.Queue().Name()),
	}
	space, taken, omitted := headerSpace, map[string]bool{}, 0
	for _, header := range slices.Sorted(maps.Keys(job.Headers)) {
		name := variableName(header)
		variable := name + "=" + text(job.Headers[header])
		if taken[name] || len(variable) > space {
			omitted++
			continue
		}
		variables, taken[name], space = append(variables, variable), true, space-len(variable)
	}
	if omitted > 0 {
		notef("job %v has headers that are too long for the environment, or whose names would be the same there; left out: %d", job.ID, omitted)
	}
	return variables
}

// variableName has a prefix, so that no header can be PATH or LD_PRELOAD.
func variableName(header string) string {
	return headerPrefix + strings.Map(func(r rune) rune {
		switch {
		case 'a' <= r && r <= 'z':
			return r - 'a' + 'A'
		case 'A' <= r && r <= 'Z' || '0' <= r && r <= '9':
			return r
		}
		return '_'
	}, header)
}

// forgetHeaders keeps a work that a job has started from passing that job's headers to its own.
func forgetHeaders() {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, headerPrefix) {
			_ = os.Unsetenv(name) // it fails only for a name that cannot be set
		}
	}
}
