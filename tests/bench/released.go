package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
)

// cycleProgram prints the rate of the plain cycle. It uses only what the first release had.
const cycleProgram = `package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func main() {
	st, err := nvstore.Open(os.Args[1], nil)
	check(err)
	q, err := queue.Open(st, "bench", nil)
	check(err)
	length, err := time.ParseDuration(os.Args[2])
	check(err)
	ctx, body, job, count, began := context.Background(), make([]byte, 128), new(queue.Job), 0, time.Now()
	for ; count%1000 != 0 || time.Since(began) < length; count++ {
		_, err = q.Enqueue(ctx, body)
		check(err)
		check(q.ReceiveInto(ctx, job))
		check(job.Ack())
	}
	fmt.Print(float64(count) / time.Since(began).Seconds())
	check(st.Close())
}
`

// sinceRelease runs one program, built against the first release and against this checkout, by turns.
func sinceRelease(r *report) {
	inDirectory(func(dir string) {
		old, source := filepath.Join(dir, "released"), filepath.Join(dir, "main.go")
		check(os.Mkdir(old, 0o700))
		check(os.WriteFile(source, []byte(cycleProgram), 0o600))
		runIn("../release/testdata", "tar", "-xzf", "release1.tar.gz", "-C", old)
		var rates [2][]rate
		for i, tree := range []string{old, "../.."} {
			runIn(tree, "go", "build", "-o", filepath.Join(dir, fmt.Sprint("cycle", i)), source)
		}
		for turn := range 2 * (2**samples + 1) {
			inDirectory(func(store string) {
				printed := runIn(dir, fmt.Sprint("./cycle", turn%2), filepath.Join(store, "s"), duration.String())
				rates[turn%2] = append(rates[turn%2], rate(must(strconv.ParseFloat(printed, 64))))
			})
		}
		r.compare("Job cycle, beside the first release", median(rates[1]), 0.9, rival{"itself as released", median(rates[0])})
	})
}

func runIn(dir, program string, arguments ...string) string {
	command := exec.Command(program, arguments...)
	command.Dir, command.Stderr = dir, os.Stderr
	return string(must(command.Output()))
}
