//go:build linux

package sqs

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/sqs"

	"github.com/nvstore/nvstore/internal/testbed"
)

var soak = flag.Bool("soak", false, "run the long form")

// program is the nvstore command.
var program string

func TestMain(m *testing.M) {
	testbed.Play()
	testbed.Isolate()
	dir := must(os.MkdirTemp("", "nvstore-sqs"))
	defer os.RemoveAll(dir)
	program = filepath.Join(dir, "nvstore")
	if output, err := exec.Command("go", "build", "-C", "../..", "-o", program, "./cmd/nvstore").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v: %s", err, output))
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The dummy key, as in the manual.
const keyID, keySecret, region = "app", "change-me", "us-east-1"

var credentials = aws.Credentials{AccessKeyID: keyID, SecretAccessKey: keySecret}

type server struct {
	*testbed.Child
	url string
}

func newStore(t testing.TB) string { return filepath.Join(t.TempDir(), "store") }

var serving = regexp.MustCompile(`serving SQS at (\S+)`)

// startServer returns once a server listens, on loopback. Hear returns what it logs.
func startServer(t testing.TB, store string, flags ...string) *server {
	t.Helper()
	cmd := exec.Command("sh", append([]string{"-c", `exec "$0" "$@" 2>&1`, program, "sqs", store, "--listen", "127.0.0.1:0"}, flags...)...)
	cmd.Env = []string{"NVSTORE_SQS_ACCESS_KEY=" + keyID, "NVSTORE_SQS_SECRET_KEY=" + keySecret}
	if slices.Contains(flags, "--anonymous") {
		cmd.Env = []string{}
	}
	for child := testbed.Start(t, cmd); ; {
		line := child.Hear()
		if match := serving.FindStringSubmatch(line); match != nil {
			return &server{child, match[1]}
		}
		if !strings.Contains(line, "created store") && !strings.Contains(line, "restored the last checkpoint") {
			t.Log(line)
		}
	}
}

func (s *server) client(options ...func(*sdk.Options)) *sdk.Client {
	return sdk.New(sdk.Options{
		BaseEndpoint: &s.url, Region: region,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return credentials, nil }),
	}, options...)
}

// command runs a client with nothing of the caller's environment, so that it can find no other keys or endpoint.
func (s *server) command(t *testing.T, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir = "clients"
	cmd.Env = []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "LANG=C.UTF-8", "PYTHONDONTWRITEBYTECODE=1", "ENDPOINT=" + s.url,
		"AWS_ACCESS_KEY_ID=" + keyID, "AWS_SECRET_ACCESS_KEY=" + keySecret, "AWS_DEFAULT_REGION=" + region, "AWS_REGION=" + region,
		"AWS_EC2_METADATA_DISABLED=true", "AWS_PAGER=",
	}
	return cmd
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	text, err := cmd.Output()
	if exited, ok := err.(*exec.ExitError); ok { //nolint:errorlint // Output does not wrap it
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, text, exited.Stderr)
	}
	testbed.Succeed(t, err)
	return string(text)
}

func expect(t *testing.T, got, want any) {
	t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("got %.500q, want %.500q", fmt.Sprint(got), fmt.Sprint(want))
	}
}

func firstLine(r *bufio.Reader) string {
	line, _ := r.ReadString('\n') // the test compares it
	return line
}
