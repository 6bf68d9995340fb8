package wire

import (
	"fmt"
	"net/http"
)

// Fault is a kind of error. The query protocol knows it by its code, and the JSON protocol by its shape.
type Fault struct {
	Code   string
	shape  string
	Status int
}

const (
	legacy  = "AWS.SimpleQueueService."
	service = "com.amazonaws.sqs#"
	common  = "com.amazon.coral.service#"
)

// The faults of the SQS service model.
var (
	BatchEntryIdsNotDistinct     = Fault{legacy + "BatchEntryIdsNotDistinct", service + "BatchEntryIdsNotDistinct", 400}
	BatchRequestTooLong          = Fault{legacy + "BatchRequestTooLong", service + "BatchRequestTooLong", 400}
	EmptyBatchRequest            = Fault{legacy + "EmptyBatchRequest", service + "EmptyBatchRequest", 400}
	InvalidAttributeName         = Fault{"InvalidAttributeName", service + "InvalidAttributeName", 400}
	InvalidAttributeValue        = Fault{"InvalidAttributeValue", service + "InvalidAttributeValue", 400}
	InvalidBatchEntryID          = Fault{legacy + "InvalidBatchEntryId", service + "InvalidBatchEntryId", 400}
	InvalidMessageContents       = Fault{"InvalidMessageContents", service + "InvalidMessageContents", 400}
	MessageNotInflight           = Fault{legacy + "MessageNotInflight", service + "MessageNotInflight", 400}
	OverLimit                    = Fault{"OverLimit", service + "OverLimit", 403}
	PurgeQueueInProgress         = Fault{legacy + "PurgeQueueInProgress", service + "PurgeQueueInProgress", 403}
	QueueDoesNotExist            = Fault{legacy + "NonExistentQueue", service + "QueueDoesNotExist", 400}
	QueueNameExists              = Fault{"QueueAlreadyExists", service + "QueueNameExists", 400}
	ReceiptHandleIsInvalid       = Fault{"ReceiptHandleIsInvalid", service + "ReceiptHandleIsInvalid", 404}
	ResourceNotFound             = Fault{"ResourceNotFoundException", service + "ResourceNotFoundException", 404}
	TooManyEntriesInBatchRequest = Fault{legacy + "TooManyEntriesInBatchRequest", service + "TooManyEntriesInBatchRequest", 400}
	UnsupportedOperation         = Fault{legacy + "UnsupportedOperation", service + "UnsupportedOperation", 400}
)

// The faults that AWS's services have in common.
var (
	AccessDenied               = Fault{"AccessDenied", common + "AccessDeniedException", 403}
	IncompleteSignature        = Fault{"IncompleteSignature", common + "IncompleteSignatureException", 400}
	InternalFailure            = Fault{"InternalFailure", common + "InternalFailure", 500}
	InvalidAction              = Fault{"InvalidAction", common + "UnknownOperationException", 400}
	InvalidClientTokenID       = Fault{"InvalidClientTokenId", common + "UnrecognizedClientException", 403}
	InvalidParameterValue      = Fault{"InvalidParameterValue", common + "InvalidParameterValueException", 400}
	MalformedInput             = Fault{"MalformedInput", common + "SerializationException", 400}
	MalformedQueryString       = Fault{"MalformedQueryString", common + "MalformedQueryString", 404}
	MethodNotAllowed           = Fault{"MethodNotAllowed", common + "MethodNotAllowed", 405}
	MissingAction              = Fault{"MissingAction", common + "MissingAction", 400}
	MissingAuthenticationToken = Fault{"MissingAuthenticationToken", common + "MissingAuthenticationTokenException", 403}
	MissingParameter           = Fault{"MissingParameter", common + "MissingRequiredParameterException", 400}
	RequestEntityTooLarge      = Fault{"RequestEntityTooLarge", common + "RequestEntityTooLargeException", 413}
	RequestTimeout             = Fault{"RequestTimeout", common + "RequestTimeoutException", 408}
	ServiceUnavailable         = Fault{"ServiceUnavailable", common + "ServiceUnavailableException", 503}
	SignatureDoesNotMatch      = Fault{"SignatureDoesNotMatch", common + "InvalidSignatureException", 403}
)

// Error is an error for the client to see.
type Error struct {
	Fault
	Message string
}

// Errorf returns an Error of this kind.
func (f Fault) Errorf(format string, args ...any) error {
	return &Error{f, fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Code + ": " + e.Message }

// BySender reports whether the same request would fail again.
func (f Fault) BySender() bool { return f.Status < http.StatusInternalServerError }

func (f Fault) party() string {
	if f.BySender() {
		return "Sender"
	}
	return "Receiver"
}
