package sqs_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"

	"github.com/nvstore/nvstore"
	"github.com/nvstore/nvstore/queue"
	"github.com/nvstore/nvstore/sqs"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleNewHandler() {
	dir, err := os.MkdirTemp("", "sqs")
	check(err)
	defer os.RemoveAll(dir)
	st, err := nvstore.Open(dir, nil)
	check(err)
	defer st.Close()
	email, err := queue.Open(st, "email", nil)
	check(err)

	handler, err := sqs.NewHandler(st, sqs.Options{Anonymous: true})
	check(err)
	server := httptest.NewServer(handler)
	defer server.Close()
	defer handler.Close()

	// Any SQS client would do.
	reply, err := http.PostForm(server.URL+"/000000000000/email", url.Values{"Action": {"SendMessage"}, "MessageBody": {"hello"}})
	check(err)
	check(reply.Body.Close())
	job, err := email.TryReceive()
	check(err)
	fmt.Println(reply.Status, string(job.Body))
	// Output: 200 OK hello
}
