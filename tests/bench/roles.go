package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
)

// Scenarios that need a second process start this program again in a role.
const roleVariable = "NVBENCH_ROLE"

// A role gets a directory and one argument, and reports numbers with tell.
var roles = map[string]func(dir, argument string){
	"consumer": consume, "filler": fillAndHang, "waker": receiveTimed, "holder": holdJob, "plain": runPlain, "pairs": runPairs,
}

func runRole() bool {
	role, ok := roles[os.Getenv(roleVariable)]
	if ok {
		// The parent's end of standard input closes when it dies.
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin)
			os.Exit(1)
		}()
		role(os.Args[1], os.Args[2])
	}
	return ok
}

func tell(number int64) { fmt.Println(number) }

type child struct {
	*exec.Cmd
	lines *bufio.Scanner
}

func startRole(role, dir, argument string) child {
	return startProgram(must(os.Executable()), role, dir, argument)
}

func startProgram(program, role, dir, argument string) child {
	cmd := exec.Command(program, dir, argument)
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role), os.Stderr
	must(cmd.StdinPipe())
	c := child{cmd, bufio.NewScanner(must(cmd.StdoutPipe()))}
	check(cmd.Start())
	return c
}

// hear returns the next number that the child tells.
func (c child) hear() int64 {
	c.lines.Scan()
	return must(strconv.ParseInt(c.lines.Text(), 10, 64))
}

func kill(cmd *exec.Cmd) {
	check(cmd.Process.Kill())
	_ = cmd.Wait() // it reports the kill
}
