package sqs

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nvstore/nvstore"
)

func must[T any](value T, err error) T {
	succeed(err)
	return value
}

func succeed(err error) {
	if err != nil {
		panic(err)
	}
}

// obj and list are a request as the JSON protocol has it.
type (
	obj  = map[string]any
	list = []any
)

// client calls a handler directly, in either protocol.
type client struct {
	t       testing.TB
	dir     string
	store   *nvstore.Store
	handler *Handler
	query   bool
}

func newClient(t testing.TB, options *nvstore.Options) *client {
	c := &client{t: t, dir: filepath.Join(t.TempDir(), "store")}
	c.open(options)
	return c
}

func (c *client) open(options *nvstore.Options) {
	store := must(nvstore.Open(c.dir, options))
	handler := must(NewHandler(store, Options{Anonymous: true, NoSync: true}))
	c.store, c.handler = store, handler
	c.t.Cleanup(func() { succeed(handler.Close()); succeed(store.Close()) })
}

// another returns a client of a second handler, which has opened the store for itself.
func (c *client) another() *client {
	other := *c
	other.open(nil)
	return &other
}

func (c *client) restart() {
	succeed(c.handler.Close())
	succeed(c.store.Close())
	c.open(nil)
}

func inBothProtocols(t *testing.T, test func(*testing.T, *client)) {
	t.Parallel()
	for _, name := range []string{"json", "query"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newClient(t, nil)
			c.query = name == "query"
			test(t, c)
		})
	}
}

// reply has each leaf of a result by its path in the JSON protocol, such as "Messages.0.Body",
// and each list's length by "Messages.#". An error has "Code", "Message" and "Status".
type reply map[string]string

func (r reply) count(path string) int {
	n, _ := strconv.Atoi(r[path+".#"])
	return n
}

// each returns one field of each element of a list, with spaces between.
func (r reply) each(path, field string) string {
	var values []string
	for i := range r.count(path) {
		values = append(values, r[strings.TrimSuffix(fmt.Sprintf("%s.%d.%s", path, i, field), ".")])
	}
	return strings.Join(values, " ")
}

func (r reply) bodies() string { return r.each("Messages", "Body") }

func (r reply) handle(i int) string { return r[fmt.Sprintf("Messages.%d.ReceiptHandle", i)] }

func post(target, body string) *http.Request {
	r := httptest.NewRequest("POST", target, strings.NewReader(body))
	r.Host, r.RemoteAddr = "localhost:9324", "127.0.0.1:5000"
	return r
}

func (c *client) request(action string, in obj) *http.Request {
	if c.query {
		form := url.Values{"Action": {action}}
		addToForm(form, action, "", in)
		return post("/", form.Encode())
	}
	r := post("/", string(must(json.Marshal(in))))
	r.Header.Set("X-Amz-Target", "AmazonSQS."+action)
	return r
}

func (c *client) try(action string, in obj) reply { return serve(c.handler, c.request(action, in)) }

func serve(h http.Handler, r *http.Request) reply {
	w, out := httptest.NewRecorder(), reply{}
	if h.ServeHTTP(w, r); w.Header().Get("Content-Type") == "text/xml" {
		var root xmlElement
		succeed(xml.Unmarshal(w.Body.Bytes(), &root))
		if root.Children[0].XMLName.Local != "ResponseMetadata" {
			out.addXML("", root.Children[0])
		}
	} else {
		var root any
		decoder := json.NewDecoder(w.Body)
		decoder.UseNumber()
		succeed(decoder.Decode(&root))
		if out.addJSON("", root); w.Code != http.StatusOK {
			out["Code"], _, _ = strings.Cut(w.Header().Get("X-Amzn-Query-Error"), ";")
			out["Message"] = out["message"]
		}
	}
	if w.Code != http.StatusOK {
		out["Status"] = strconv.Itoa(w.Code)
	}
	return out
}

var queryNames = map[string]string{
	"Attributes": "Attribute", "AttributeNames": "AttributeName", "Tags": "Tag", "tags": "Tag", "TagKeys": "TagKey",
	"MessageAttributes": "MessageAttribute", "MessageSystemAttributes": "MessageSystemAttribute", "MessageAttributeNames": "MessageAttributeName",
	"MessageSystemAttributeNames": "MessageSystemAttributeName", "AWSAccountIds": "AWSAccountId", "Actions": "ActionName",
}

func addToForm(form url.Values, action, prefix string, fields obj) {
	add := func(name string, value any) {
		if inner, ok := value.(obj); ok {
			addToForm(form, action, name+".", inner)
		} else {
			form.Set(name, fmt.Sprint(value))
		}
	}
	for name, value := range fields {
		if name == "Entries" {
			name = action + "RequestEntry"
		} else if renamed, ok := queryNames[name]; ok {
			name = renamed
		}
		switch value := value.(type) {
		case list:
			for i, element := range value {
				add(fmt.Sprintf("%s%s.%d", prefix, name, i+1), element)
			}
		case obj:
			i := 0
			for key, element := range value {
				i++
				add(fmt.Sprintf("%s%s.%d.%s", prefix, name, i, map[bool]string{true: "Key", false: "Name"}[name == "Tag"]), key)
				add(fmt.Sprintf("%s%s.%d.Value", prefix, name, i), element)
			}
		default:
			add(prefix+name, value)
		}
	}
}

func (r reply) addJSON(path string, value any) {
	switch value := value.(type) {
	case obj:
		for name, inner := range value {
			r.addJSON(path+strings.Replace(name, "queueUrls", "QueueUrls", 1)+".", inner)
		}
	case list:
		for i, inner := range value {
			r[path+"#"] = strconv.Itoa(i + 1)
			r.addJSON(path+strconv.Itoa(i)+".", inner)
		}
	default:
		r[strings.TrimSuffix(path, ".")] = fmt.Sprint(value)
	}
}

type xmlElement struct {
	XMLName  xml.Name
	Text     string       `xml:",chardata"`
	Children []xmlElement `xml:",any"`
}

func (r reply) addXML(path string, e xmlElement) {
	if len(e.Children) == 0 && path != "" {
		r[strings.TrimSuffix(path, ".")] = e.Text
	}
	for _, child := range e.Children {
		name, listName := child.XMLName.Local, ""
		switch {
		case name == "Attribute" || name == "MessageAttribute" || name == "Tag":
			r.addXML(path+name+"s."+child.Children[0].Text+".", child.Children[1])
			continue
		case name == "Message" && len(child.Children) > 0, name == "QueueUrl" && strings.HasPrefix(e.XMLName.Local, "List"):
			listName = name + "s"
		case name == "BatchResultErrorEntry":
			listName = "Failed"
		case name == "ListMessageMoveTasksResultEntry":
			listName = "Results"
		case strings.HasSuffix(name, "BatchResultEntry"):
			listName = "Successful"
		}
		if listName != "" {
			i := r.count(path + listName)
			name, r[path+listName+".#"] = listName+"."+strconv.Itoa(i), strconv.Itoa(i+1)
		}
		r.addXML(path+name+".", child)
	}
}

const base = "http://localhost:9324/000000000000/"

func arnOf(name string) string { return "arn:aws:sqs:us-east-1:000000000000:" + name }

// on returns a request on a queue, with fields given as names and values.
func on(name string, fields ...any) obj {
	in := obj{"QueueUrl": base + name}
	for i := 0; i < len(fields); i += 2 {
		in[fields[i].(string)] = fields[i+1]
	}
	return in
}

func (c *client) do(action string, in obj) reply {
	c.t.Helper()
	out := c.try(action, in)
	if out["Status"] != "" {
		c.t.Fatalf("%s %.300v: %v", action, in, out)
	}
	return out
}

// refuse expects a code, which may lack its "AWS.SimpleQueueService.", and a status, as in "OverLimit 403".
func (c *client) refuse(want, action string, in obj) {
	c.t.Helper()
	out := c.try(action, in)
	if got := strings.TrimPrefix(out["Code"], "AWS.SimpleQueueService.") + " " + out["Status"]; got != want {
		c.t.Errorf("%s %.100v: got %.200v, want %s", action, in, out, want)
	}
}

func (c *client) expect(got, want any) {
	c.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		c.t.Errorf("got %.500q, want %.500q", fmt.Sprint(got), fmt.Sprint(want))
	}
}

// create takes attributes as names and values.
func (c *client) create(name string, attributes ...string) {
	c.t.Helper()
	given := obj{}
	if isFIFO(name) {
		given["FifoQueue"] = "true"
	}
	for i := 0; i < len(attributes); i += 2 {
		given[attributes[i]] = attributes[i+1]
	}
	c.do("CreateQueue", obj{"QueueName": name, "Attributes": given})
}

// send sends each body. In a FIFO queue the body is its own deduplication id, and its first letter its group.
func (c *client) send(name string, bodies ...string) (last reply) {
	c.t.Helper()
	for _, body := range bodies {
		in := on(name, "MessageBody", body)
		if isFIFO(name) {
			in["MessageGroupId"], in["MessageDeduplicationId"] = body[:1], body
		}
		last = c.do("SendMessage", in)
	}
	return last
}

func (c *client) receive(name string, fields ...any) reply {
	c.t.Helper()
	all := list{"MaxNumberOfMessages", 10, "AttributeNames", list{"All"}, "MessageAttributeNames", list{"All"}}
	return c.do("ReceiveMessage", on(name, append(all, fields...)...))
}

func (c *client) delete(name, handle string) {
	c.t.Helper()
	c.do("DeleteMessage", on(name, "ReceiptHandle", handle))
}

func (c *client) hide(name, handle string, timeout int) {
	c.t.Helper()
	c.do("ChangeMessageVisibility", on(name, "ReceiptHandle", handle, "VisibilityTimeout", timeout))
}

func (c *client) attributes(name string) reply {
	c.t.Helper()
	out := reply{}
	for path, value := range c.do("GetQueueAttributes", on(name, "AttributeNames", list{"All"})) {
		out[strings.TrimPrefix(path, "Attributes.")] = value
	}
	return out
}

// counts returns the messages that are visible, in flight and delayed.
func (c *client) counts(name string) string {
	c.t.Helper()
	a := c.attributes(name)
	const prefix = "ApproximateNumberOfMessages"
	return a[prefix] + " " + a[prefix+"NotVisible"] + " " + a[prefix+"Delayed"]
}

func (c *client) eventually(what string, holds func() bool) {
	c.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			c.t.Fatalf("still waiting for %s", what)
		}
	}
}

func redriveTo(name string, count int) string {
	return fmt.Sprintf(`{"deadLetterTargetArn":"%s","maxReceiveCount":%d}`, arnOf(name), count)
}

const badValue = "InvalidParameterValue 400"
