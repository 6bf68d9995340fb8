package wire

import (
	"cmp"
	"encoding/base64"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// Bounds on a form. The largest that SQS accepts, ten messages with ten attributes each,
// has under 400 parameters, and names of six parts.
const (
	maxParameters = 2000
	maxNameParts  = 8
)

type queryProtocol struct{}

// node is the parameters of a form whose names start alike, up to a dot.
type node struct {
	name     string
	value    string
	valued   bool
	children []*node
}

func (n *node) child(name string) *node {
	// Clients send a name's parameters together, so the last child is the likeliest.
	for _, c := range slices.Backward(n.children) {
		if c.name == name {
			return c
		}
	}
	return nil
}

func (queryProtocol) Read(r *http.Request, body []byte) (Request, error) {
	root, count := new(node), 0
	for _, form := range []string{r.URL.RawQuery, string(body)} {
		for parameter := range strings.SplitSeq(form, "&") {
			if count++; count > maxParameters {
				return Request{}, MalformedQueryString.Errorf("The request has more than %d parameters.", maxParameters)
			}
			if err := root.add(parameter); err != nil {
				return Request{}, err
			}
		}
	}
	action := root.child("Action")
	if action == nil || action.value == "" {
		return Request{}, MissingAction.Errorf("The request must contain the parameter Action.")
	}
	return Request{action.value, func(shape any) error { return root.decode(reflect.ValueOf(shape).Elem()) }}, nil
}

func (n *node) add(parameter string) error {
	if parameter == "" {
		return nil
	}
	escapedName, escapedValue, _ := strings.Cut(parameter, "=")
	name, badName := unescape(escapedName)
	value, badValue := unescape(escapedValue)
	if badName != nil || badValue != nil || strings.Count(name, ".") >= maxNameParts {
		return MalformedQueryString.Errorf("The parameter %.100q is malformed.", escapedName)
	}
	for part := range strings.SplitSeq(name, ".") {
		next := n.child(part)
		if next == nil {
			next = &node{name: part}
			n.children = append(n.children, next)
		}
		n = next
	}
	if n.valued && n.value != value {
		return InvalidParameterValue.Errorf("The parameter %.100s has two values.", name)
	}
	n.value, n.valued = value, true
	return nil
}

// unescape is url.QueryUnescape, but quick for text with no escape.
func unescape(text string) (string, error) {
	if strings.IndexByte(text, '%') < 0 && strings.IndexByte(text, '+') < 0 {
		return text, nil
	}
	return url.QueryUnescape(text)
}

// elements returns those of a list or a map, in the order of their numbers. A sole one may go without.
func (n *node) elements() []*node {
	var numbered []*node
	for _, c := range n.children {
		if c.name == "member" || c.name == "entry" {
			return c.elements()
		}
		if c.name != "" && strings.Trim(c.name, "0123456789") == "" {
			numbered = append(numbered, c)
		}
	}
	if len(numbered) == 0 && (n.value != "" || len(n.children) > 0) {
		return []*node{n}
	}
	slices.SortFunc(numbered, func(a, b *node) int {
		return cmp.Or(cmp.Compare(len(a.name), len(b.name)), cmp.Compare(a.name, b.name))
	})
	return numbered
}

func (n *node) decode(into reflect.Value) error {
	switch kind := into.Kind(); {
	case kind == reflect.String:
		into.SetString(n.value)
	case kind == reflect.Int:
		number, err := strconv.ParseInt(n.value, 10, 32)
		if err != nil {
			return InvalidParameterValue.Errorf("Value %.100s for parameter %s is invalid. Reason: Must be an integer.", n.value, n.name)
		}
		into.SetInt(number)
	case into.Type() == reflect.TypeFor[Binary]():
		decoded, err := base64.StdEncoding.DecodeString(n.value)
		if err != nil {
			return InvalidParameterValue.Errorf("The value of a binary attribute must be in base64.")
		}
		into.SetBytes(decoded)
	case kind == reflect.Pointer:
		into.Set(reflect.New(into.Type().Elem()))
		return n.decode(into.Elem())
	case kind == reflect.Slice:
		return n.decodeList(into)
	case kind == reflect.Map:
		return n.decodeMap(into)
	default:
		return n.decodeStruct(into)
	}
	return nil
}

func (n *node) decodeList(into reflect.Value) error {
	elements := n.elements()
	into.Set(reflect.MakeSlice(into.Type(), len(elements), len(elements)))
	for i, element := range elements {
		if err := element.decode(into.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) decodeMap(into reflect.Value) error {
	into.Set(reflect.MakeMap(into.Type()))
	for _, element := range n.elements() {
		name := cmp.Or(element.child("Name"), element.child("Key"))
		if name == nil {
			return MissingParameter.Errorf("The request must contain a name for each %s.", n.name)
		}
		key, value := reflect.ValueOf(name.value), reflect.New(into.Type().Elem()).Elem()
		if into.MapIndex(key).IsValid() {
			return InvalidParameterValue.Errorf("%s name '%.256s' already exists.", n.name, name.value)
		}
		if given := element.child("Value"); given != nil {
			if err := given.decode(value); err != nil {
				return err
			}
		}
		into.SetMapIndex(key, value)
	}
	return nil
}

// decodeStruct takes a field by its tag or by its name, since SDKs differ in which they send.
func (n *node) decodeStruct(into reflect.Value) error {
	for _, f := range fieldsOf(into.Type()) {
		if source := cmp.Or(n.child(f.queryName), n.child(f.name)); source != nil {
			if err := source.decode(into.FieldByIndex(f.index)); err != nil {
				return err
			}
		}
	}
	return nil
}
