//go:build linux

package life

import (
	"context"
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nvstore/nvstore/internal/testbed"
)

var (
	duration   = flag.Duration("duration", 0, "run the day for this long, 40s or more")
	filesystem = flag.String("filesystem", "ext4", "put the store on ext4 or xfs")
	command    = flag.String("command", "", "run this build of nvstore, and do not make one")
)

func TestMain(m *testing.M) {
	testbed.Play()
	testbed.Isolate()
	m.Run()
}

const (
	kiB = 1 << 10
	miB = 1 << 20
)

// check and must are for programs too, which fail by panicking.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func oneIn(n int) bool { return rand.N(n) == 0 }

func oneOf[T any](choices ...T) T { return choices[rand.N(len(choices))] }

// rest sleeps for about a while, and reports whether to go on.
func rest(ctx context.Context, while time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(rand.N(2 * while)):
	}
	return ctx.Err() == nil
}
