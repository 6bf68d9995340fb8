package main

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/nvstore/nvstore/internal/fuzzing"
	"github.com/nvstore/nvstore/nvtest"
	"github.com/nvstore/nvstore/queue"
)

// FuzzFlags gives a text to each type of flag. Those that print exactly must read the same again.
func FuzzFlags(f *testing.F) {
	for _, seed := range []string{"none", "0x10", "-1", "1.5GiB", "8EiB", "1e400", "660", "20/s", "3/90m", "7d", "09:00", "drop-oldest", "dead,all"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		size := new(byteSize)
		exact := []pflag.Value{new(duration), new(fileMode), new(limit), new(timeLimit), new(rate), new(whenFull)}
		for i, value := range append(exact, size, new(sizeCap), new(moment), &stateFlag{allowed: []queue.State{queue.Ready, queue.Dead}}) {
			var err error
			if fuzzing.Bounded(t, len(text), fuzzing.Parser, func() { err = value.Set(text) }); err != nil {
				continue
			}
			if printed := value.String(); i < len(exact) && !meansNone(text) && (value.Set(printed) != nil || value.String() != printed) {
				t.Errorf("as a %s, %q is %q, and then %q", value.Type(), text, printed, value)
			}
		}
		if *size < 0 {
			t.Errorf("%q is a size of %d", text, *size)
		}
	})
}

// FuzzJobLine holds that a job which is pushed, listed and pushed again is the same job.
func FuzzJobLine(f *testing.F) {
	for _, seed := range []string{
		`{"body":"text","group":"g","priority":-5,"key":"k","maxAttempts":3,"timeout":"1m"}`,
		`{"body":{"a":[1]},"kind":"mail","headers":{"a":"b"},"headers64":{"/w==":"AA=="},"delay":"1h","expireAfter":"2d"}`,
		`{"body64":"/w==","key64":"/w==","group64":"/w==","at":"2150-01-01 09:00","expires":"2151-01-01"}`,
		`{"body":"","uniqueKey":"u","replace":true,"state":"delayed","due":"7d"}`,
		`{"body":null,"after":["0123456789abcdef0123456789abcdef"]}`,
	} {
		f.Add([]byte(seed))
	}
	st, _ := nvtest.Open(f, nil)
	f.Fuzz(func(t *testing.T, line []byte) {
		var job lineJob
		var err error
		if fuzzing.Bounded(t, len(line), fuzzing.Parser, func() { job, err = parseJobLine(line) }); err != nil {
			return
		}
		push := func(job lineJob) (queue.Info, error) {
			q, err := queue.Open(st, "q", nil)
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = st.Drop("q") }() // the next push would show a failure
			id, err := q.Enqueue(t.Context(), job.body, job.options...)
			if err != nil {
				return queue.Info{}, err
			}
			return q.Get(id)
		}
		first, err := push(job)
		if err != nil || first.State != queue.Ready && first.State != queue.Delayed {
			return
		}
		var listed bytes.Buffer
		if err = printJobJSON(&listed, &first); err == nil {
			job, err = parseJobLine(listed.Bytes())
		}
		if err != nil {
			t.Fatalf("%s is listed as %s: %v", line, &listed, err)
		}
		second, err := push(job)
		if err != nil || !bytes.Equal(first.Body, second.Body) || first.Priority != second.Priority || !first.Expires.Equal(second.Expires) ||
			!reflect.DeepEqual(termsOf(&first), termsOf(&second)) {
			t.Errorf("%s is\n%+v\nand then\n%+v, %v", line, first, second, err)
		}
	})
}

// FuzzKeys holds that no error shows what a file of access keys holds.
func FuzzKeys(f *testing.F) {
	const secret = "hunter2"
	for _, seed := range []string{"# keys\r\nid " + secret + "\n\n", "id " + secret + " more", "id other\nid " + secret, secret} {
		f.Add(seed)
	}
	path := filepath.Join(f.TempDir(), "keys")
	f.Setenv(accessKeyVariable, "")
	f.Setenv(secretKeyVariable, "")
	f.Fuzz(func(t *testing.T, text string) {
		err := os.WriteFile(path, []byte(text), 0o600)
		if err != nil {
			t.Fatal(err)
		}
		s := sqsServer{keysFile: path}
		if fuzzing.Bounded(t, len(text), fuzzing.Parser, func() { err = s.readKeys() }); err != nil && strings.Contains(err.Error(), secret) {
			t.Error(err)
		}
	})
}
