//go:build linux

package sqs

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nvstore/nvstore/internal/testbed"
)

// Debian's, whatever else is on the PATH.
const python, awsCLI = "/usr/bin/python3", "/usr/bin/aws"

func TestBoto3(t *testing.T) {
	t.Parallel()
	s := startServer(t, newStore(t))
	expect(t, output(t, s.command(t, python, "with_boto3.py")), "passed\n")
}

func TestNodeSDKAndConsumer(t *testing.T) {
	t.Parallel()
	s := startServer(t, newStore(t))
	expect(t, output(t, s.command(t, "node", "with_consumer.js")), "passed\n")
}

func TestAWSCLI(t *testing.T) {
	t.Parallel()
	s := startServer(t, newStore(t))
	aws := func(args ...string) string {
		return strings.TrimSpace(output(t, s.command(t, awsCLI, append([]string{"--endpoint-url", s.url, "--output", "text", "sqs"}, args...)...)))
	}
	q := aws("create-queue", "--queue-name", "q.fifo", "--attributes", "FifoQueue=true,ContentBasedDeduplication=true")
	aws("send-message", "--queue-url", q, "--message-body", "<é&>", "--message-group-id", "g")
	body, handle, _ := strings.Cut(aws("receive-message", "--queue-url", q, "--query", "Messages[0].[Body,ReceiptHandle]"), "\t")
	expect(t, body, "<é&>")
	aws("delete-message", "--queue-url", q, "--receipt-handle", handle)
	expect(t, attributesOf(t, s.client(), &q)["ApproximateNumberOfMessagesNotVisible"], 0)
}

func TestACeleryWorkerRunsTasks(t *testing.T) {
	t.Parallel()
	s := startServer(t, newStore(t))
	cmd := s.command(t, python, "with_celery.py", "work")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	worker := testbed.Start(t, cmd)
	defer syscall.Kill(-worker.Process.Pid, syscall.SIGKILL) //nolint:errcheck // its pool may have ended
	output(t, s.command(t, python, "with_celery.py", "send"))
	var results []string
	for len(results) < 4 {
		if result, ok := strings.CutPrefix(worker.Hear(), "result "); ok {
			results = append(results, result)
		}
	}
	slices.Sort(results)
	expect(t, results, "[0 1 4 9]")
}

func TestTheManualsProgramsRun(t *testing.T) {
	t.Parallel()
	page := string(must(os.ReadFile("../../docs/sqs.md")))
	for language, run := range map[string][]string{"python": {python, "-"}, "js": {"node", "--input-type=module"}} {
		s := startServer(t, newStore(t))
		code := regexp.MustCompile("(?ms)^```" + language + "\n(.*?)^```$").FindStringSubmatch(page)[1]
		if strings.Count(code, "\n") > 5 || !strings.Contains(code, "http://localhost:9324") {
			t.Fatalf("want five lines that name the default address:\n%s", code)
		}
		cmd := s.command(t, run[0], run[1:]...)
		cmd.Stdin = strings.NewReader(strings.ReplaceAll(code, "http://localhost:9324", s.url))
		expect(t, output(t, cmd), "hello\n")
	}
}
