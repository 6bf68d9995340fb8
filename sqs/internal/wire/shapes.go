package wire

// The shapes of the service model. A field's name is its name in JSON. Its tag gives
// the name in a query or in XML, where a list or a map is named for one of its elements.

// The maps, and bytes that travel in base64.
type (
	Attributes map[string]string
	Tags       map[string]string
	Values     map[string]Value
	Binary     []byte
)

// Empty is the result of an action that has none.
type Empty struct{}

// OnQueue is the part of a request that names its queue.
type OnQueue struct{ QueueUrl string }

// Queue returns the queue's URL.
func (q OnQueue) Queue() string { return q.QueueUrl }

// Entry is the part of a batch's entry that tells it from the others.
type Entry struct{ Id string }

// ID returns the entry's id.
func (e Entry) ID() string { return e.Id }

// Page asks for a part of a list.
type Page struct {
	NextToken  string
	MaxResults *int
}

type CreateQueue struct {
	QueueName  string
	Attributes map[string]string `query:"Attribute"`
	Tags       map[string]string `query:"Tag" json:"tags"`
}

type GetQueueURL struct{ QueueName string }

type QueueURL struct{ QueueUrl string }

type ListQueues struct {
	Page
	QueueNamePrefix string
}

type ListQueuesResult struct {
	QueueUrls []string `json:",omitempty" query:"QueueUrl"`
	NextToken string   `json:",omitempty"`
}

type ListDeadLetterSourceQueues struct {
	OnQueue
	Page
}

type ListDeadLetterSourceQueuesResult struct {
	QueueUrls []string `json:"queueUrls" query:"QueueUrl"`
	NextToken string   `json:",omitempty"`
}

type GetQueueAttributes struct {
	OnQueue
	AttributeNames []string `query:"AttributeName"`
}

type GetQueueAttributesResult struct {
	Attributes Attributes `json:",omitempty" query:"Attribute"`
}

type SetQueueAttributes struct {
	OnQueue
	Attributes map[string]string `query:"Attribute"`
}

type TagQueue struct {
	OnQueue
	Tags map[string]string `query:"Tag"`
}

type UntagQueue struct {
	OnQueue
	TagKeys []string `query:"TagKey"`
}

type ListQueueTagsResult struct {
	Tags Tags `json:",omitempty" query:"Tag"`
}

type AddPermission struct {
	OnQueue
	Label         string
	AWSAccountIds []string `query:"AWSAccountId"`
	Actions       []string `query:"ActionName"`
}

type RemovePermission struct {
	OnQueue
	Label string
}

// Value is the value of a message's attribute.
type Value struct {
	StringValue      string   `json:",omitempty"`
	BinaryValue      Binary   `json:",omitempty"`
	StringListValues []string `json:",omitempty" query:"StringListValue"`
	BinaryListValues []Binary `json:",omitempty" query:"BinaryListValue"`
	DataType         string
}

// Draft is a message to be sent.
type Draft struct {
	MessageBody             string
	DelaySeconds            *int
	MessageAttributes       Values `query:"MessageAttribute"`
	MessageSystemAttributes Values `query:"MessageSystemAttribute"`
	MessageDeduplicationId  *string
	MessageGroupId          *string
}

type SendMessage struct {
	OnQueue
	Draft
}

type SendMessageResult struct {
	MessageId                    string
	MD5OfMessageBody             string
	MD5OfMessageAttributes       string `json:",omitempty"`
	MD5OfMessageSystemAttributes string `json:",omitempty"`
	SequenceNumber               string `json:",omitempty"`
}

type SendEntry struct {
	Entry
	Draft
}

type SendMessageBatch struct {
	OnQueue
	Entries []SendEntry `query:"SendMessageBatchRequestEntry"`
}

type SentEntry struct {
	Entry
	SendMessageResult
}

type FailedEntry struct {
	Entry
	SenderFault   bool
	Code, Message string
}

// Failures is the part of a batch's result that lists the entries that failed.
type Failures struct {
	Failed []FailedEntry `json:",omitempty" query:"BatchResultErrorEntry"`
}

// Fail adds an entry.
func (f *Failures) Fail(e Entry, why *Error) {
	f.Failed = append(f.Failed, FailedEntry{e, why.BySender(), why.Code, why.Message})
}

type SendMessageBatchResult struct {
	Successful []SentEntry `json:",omitempty" query:"SendMessageBatchResultEntry"`
	Failures
}

type ReceiveMessage struct {
	OnQueue
	AttributeNames              []string `query:"AttributeName"`
	MessageSystemAttributeNames []string `query:"MessageSystemAttributeName"`
	MessageAttributeNames       []string `query:"MessageAttributeName"`
	MaxNumberOfMessages         *int
	VisibilityTimeout           *int
	WaitTimeSeconds             *int
	ReceiveRequestAttemptId     *string
}

type Message struct {
	MessageId              string
	ReceiptHandle          string
	MD5OfBody              string
	Body                   string
	Attributes             Attributes `json:",omitempty" query:"Attribute"`
	MD5OfMessageAttributes string     `json:",omitempty"`
	MessageAttributes      Values     `json:",omitempty" query:"MessageAttribute"`
}

type ReceiveMessageResult struct {
	Messages []Message `json:",omitempty" query:"Message"`
}

type DeleteMessage struct {
	OnQueue
	ReceiptHandle string
}

type DeleteEntry struct {
	Entry
	ReceiptHandle string
}

type DeleteMessageBatch struct {
	OnQueue
	Entries []DeleteEntry `query:"DeleteMessageBatchRequestEntry"`
}

type DeleteMessageBatchResult struct {
	Successful []Entry `json:",omitempty" query:"DeleteMessageBatchResultEntry"`
	Failures
}

type ChangeMessageVisibility struct {
	OnQueue
	ReceiptHandle     string
	VisibilityTimeout *int
}

type ChangeEntry struct {
	Entry
	ReceiptHandle     string
	VisibilityTimeout *int
}

type ChangeMessageVisibilityBatch struct {
	OnQueue
	Entries []ChangeEntry `query:"ChangeMessageVisibilityBatchRequestEntry"`
}

type ChangeMessageVisibilityBatchResult struct {
	Successful []Entry `json:",omitempty" query:"ChangeMessageVisibilityBatchResultEntry"`
	Failures
}

type StartMessageMoveTask struct {
	SourceArn, DestinationArn    string
	MaxNumberOfMessagesPerSecond *int
}

// TaskHandle is the result of StartMessageMoveTask, and the request of CancelMessageMoveTask.
type TaskHandle struct{ TaskHandle string }

type CancelMessageMoveTaskResult struct{ ApproximateNumberOfMessagesMoved int }

type ListMessageMoveTasks struct {
	SourceArn  string
	MaxResults *int
}

type MoveTask struct {
	TaskHandle                        string `json:",omitempty"`
	Status                            string
	SourceArn                         string
	DestinationArn                    string `json:",omitempty"`
	MaxNumberOfMessagesPerSecond      int    `json:",omitempty"`
	ApproximateNumberOfMessagesMoved  int
	ApproximateNumberOfMessagesToMove int
	FailureReason                     string `json:",omitempty"`
	StartedTimestamp                  int64
}

type ListMessageMoveTasksResult struct {
	Results []MoveTask `query:"ListMessageMoveTasksResultEntry"`
}
