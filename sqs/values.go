package sqs

import (
	"crypto/md5"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// A message's attribute is the job's header of the same name, with a binary value in base64.
// What else SQS keeps goes in headers whose prefix no attribute may have.
const (
	typeHeader   = "AWS.Type." // then an attribute's name, unless its type is plain String
	traceHeader  = "AWS.TraceHeader"
	sourceHeader = "AWS.DeadLetterQueueSource" // the name of the queue where the message died
	idHeader     = "AWS.MessageId"             // and its id there
)

const (
	maxValues    = 10
	maxValueName = 256
	traceName    = "AWSTraceHeader"
)

// The types that a DataType starts with.
const stringType, numberType, binaryType = "String", "Number", "Binary"

func baseType(dataType string) string {
	base, _, _ := strings.Cut(dataType, ".")
	return base
}

func checkValues(values wire.Values) error {
	if len(values) > maxValues {
		return wire.InvalidParameterValue.Errorf("Number of message attributes [%d] exceeds the allowed maximum [%d].", len(values), maxValues)
	}
	for name, value := range values {
		if problem := valueNameProblem(name); problem != "" {
			return wire.InvalidParameterValue.Errorf("Message (user) attribute name '%.256s' is invalid. Reason: %s", name, problem)
		}
		if err := checkValue(name, value); err != nil {
			return err
		}
	}
	return nil
}

func checkSystemValues(values wire.Values) error {
	for name, value := range values {
		switch {
		case name != traceName:
			return wire.InvalidParameterValue.Errorf("Message system attribute name '%.256s' is invalid.", name)
		case value.DataType != stringType:
			return wire.InvalidParameterValue.Errorf("The type of message system attribute '%s' must be String.", name)
		case len(value.StringValue) > maxTrace:
			return wire.InvalidParameterValue.Errorf("Message system attribute '%s' can have at most %d bytes.", name, maxTrace)
		}
		if err := checkValue(name, value); err != nil {
			return err
		}
	}
	return nil
}

// maxTrace bounds a trace header, which does not count towards a message's size.
const maxTrace = 8 << 10

func valueNameProblem(name string) string {
	lower := strings.ToLower(name)
	switch {
	case name == "" || len(name) > maxValueName:
		return "It must be 1 to 256 characters long."
	case strings.ContainsFunc(name, func(r rune) bool { return !isWordRune(r) && r != '.' }):
		return "It can only contain alphanumeric characters, hyphens, underscores and periods."
	case strings.HasPrefix(lower, "aws.") || strings.HasPrefix(lower, "amazon."):
		return "The prefixes 'AWS.' and 'Amazon.' are reserved for internal use."
	case name[0] == '.' || name[len(name)-1] == '.' || strings.Contains(name, ".."):
		return "It cannot start or end with a period, or have periods in succession."
	}
	return ""
}

func checkValue(name string, v wire.Value) error {
	refuse := wire.InvalidParameterValue.Errorf
	switch base := baseType(v.DataType); {
	case v.DataType == "":
		return refuse("The message attribute '%s' must contain non-empty message attribute type.", name)
	case base != stringType && base != numberType && base != binaryType || !isText(v.DataType):
		return refuse("The type of message (user) attribute '%s' is invalid. You must use only the following supported type prefixes: Binary, Number, String.", name)
	case len(v.DataType) > maxValueName:
		return refuse("The type of message (user) attribute '%s' can be at most 256 bytes long.", name)
	case len(v.StringListValues)+len(v.BinaryListValues) > 0:
		return wire.UnsupportedOperation.Errorf("Message attribute list values are not supported.")
	case v.StringValue != "" && len(v.BinaryValue) > 0:
		return refuse("Message (user) attribute '%s' has multiple values.", name)
	case base == binaryType && len(v.BinaryValue) == 0, base != binaryType && v.StringValue == "":
		return refuse("Message (user) attribute '%s' must contain a non-empty value of type '%s'.", name, base)
	case !isText(v.StringValue):
		return refuse("Message (user) attribute '%s' has invalid characters. %s", name, validCharacters)
	case base == numberType && !isNumber(v.StringValue):
		return refuse("Can't cast the value of message (user) attribute '%s' to a number.", name)
	}
	return nil
}

var decimal = regexp.MustCompile(`^[+-]?(\d*)\.?(\d*)(?:[eE]([+-]?\d{1,9}))?$`)

// isNumber reports whether text is zero, or has up to 38 significant digits and a magnitude from 1e-128 to 1e126.
func isNumber(text string) bool {
	parts := decimal.FindStringSubmatch(text)
	if parts == nil || parts[1]+parts[2] == "" {
		return false
	}
	digits := strings.TrimLeft(parts[1]+parts[2], "0")
	exponent, _ := strconv.Atoi(parts[3]) // 0 if there is none
	exponent += len(digits) - len(parts[2]) - 1
	significant := strings.TrimRight(digits, "0")
	return significant == "" || len(significant) <= 38 && -128 <= exponent && (exponent < 126 || exponent == 126 && significant == "1")
}

func sizeOfValues(values wire.Values) (size int) {
	for name, v := range values {
		size += len(name) + len(v.DataType) + len(v.StringValue) + len(v.BinaryValue)
	}
	return size
}

func digest(data []byte) string {
	sum := md5.Sum(data)
	return hex.EncodeToString(sum[:])
}

// digestOfValues is the MD5 that the developer guide defines, or "" if there are no attributes.
func digestOfValues(values wire.Values) string {
	if len(values) == 0 {
		return ""
	}
	const asString, asBinary = 1, 2
	var encoded []byte
	for _, name := range slices.Sorted(maps.Keys(values)) {
		v := values[name]
		encoded = appendSized(appendSized(encoded, name), v.DataType)
		if baseType(v.DataType) == binaryType {
			encoded = appendSized(append(encoded, asBinary), v.BinaryValue)
		} else {
			encoded = appendSized(append(encoded, asString), v.StringValue)
		}
	}
	return digest(encoded)
}

func appendSized[T ~string | ~[]byte](b []byte, field T) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(field))), field...)
}

func headersOf(values wire.Values, trace string) map[string]string {
	if len(values) == 0 && trace == "" {
		return nil
	}
	headers := make(map[string]string, len(values))
	for name, v := range values {
		if headers[name] = v.StringValue; len(v.BinaryValue) > 0 {
			headers[name] = base64.StdEncoding.EncodeToString(v.BinaryValue)
		}
		if v.DataType != stringType {
			headers[typeHeader+name] = v.DataType
		}
	}
	if trace != "" {
		headers[traceHeader] = trace
	}
	return headers
}

// valuesOf returns the attributes that a receive asked for. Of a Go program's headers, one that
// is not text becomes binary, and one that is empty or has a name that SQS forbids is left out.
func valuesOf(headers map[string]string, patterns []string) wire.Values {
	var values wire.Values
	for name, text := range headers {
		if text == "" || !slices.ContainsFunc(patterns, func(p string) bool { return matches(p, name) }) || valueNameProblem(name) != "" {
			continue
		}
		if values == nil {
			values = wire.Values{}
		}
		values[name] = valueOf(name, text, headers[typeHeader+name])
	}
	return values
}

func valueOf(name, text, dataType string) wire.Value {
	if dataType != "" {
		typed := wire.Value{DataType: dataType, StringValue: text}
		if decoded, err := base64.StdEncoding.DecodeString(text); err == nil && baseType(dataType) == binaryType {
			typed = wire.Value{DataType: dataType, BinaryValue: decoded}
		}
		if checkValue(name, typed) == nil {
			return typed
		}
	}
	if isText(text) {
		return wire.Value{DataType: stringType, StringValue: text}
	}
	return wire.Value{DataType: binaryType, BinaryValue: []byte(text)}
}

// matches reports whether a pattern of MessageAttributeNames asks for a name.
func matches(pattern, name string) bool {
	prefix, wild := strings.CutSuffix(pattern, ".*")
	return pattern == name || pattern == "All" || pattern == "*" || wild && strings.HasPrefix(name, prefix)
}
