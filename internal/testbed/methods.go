package testbed

import (
	"fmt"
	"reflect"
	"slices"
)

// Methods returns, by name, a call of each method of a handle that can fail, so
// that a test of every call cannot miss a new one. Each parameter gets the first
// argument that fits it. A call that returns an iterator walks it.
func Methods(handle any, arguments ...any) map[string]func() error {
	calls, receiver := map[string]func() error{}, reflect.ValueOf(handle)
	for index := range receiver.NumMethod() {
		method, name := receiver.Method(index), receiver.Type().Method(index).Name
		signature := method.Type()
		last := signature.Out(signature.NumOut() - 1)
		if last != reflect.TypeFor[error]() && !last.CanSeq2() || last.Kind() == reflect.String {
			continue
		}
		in := fit(signature, arguments)
		calls[name] = func() error {
			out := method.Call(in)
			return errorIn(out[len(out)-1])
		}
	}
	return calls
}

func fit(signature reflect.Type, arguments []any) (in []reflect.Value) {
	for index := range signature.NumIn() {
		wanted := signature.In(index)
		if signature.IsVariadic() && index == signature.NumIn()-1 {
			wanted = wanted.Elem()
		}
		found := slices.IndexFunc(arguments, func(argument any) bool { return reflect.TypeOf(argument).AssignableTo(wanted) })
		if found < 0 {
			panic(fmt.Sprintf("no argument is a %v", wanted))
		}
		in = append(in, reflect.ValueOf(arguments[found]))
	}
	return in
}

// errorIn takes an error, or an iterator whose second values are errors.
func errorIn(result reflect.Value) error {
	if result.Kind() == reflect.Func {
		for _, each := range result.Seq2() {
			if err := errorIn(each); err != nil {
				return err
			}
		}
		return nil
	}
	err, _ := result.Interface().(error)
	return err
}
