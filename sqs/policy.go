package sqs

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/nvstore/nvstore/sqs/internal/wire"
)

// The quotas of a policy. Its size is without white space.
const maxPolicySize, maxStatements, maxPrincipals, maxActions = 8192, 20, 50, 7

// checkPolicies checks those among the attributes that a queue is to have.
func (c *call) checkPolicies(queueName string, given map[string]string) error {
	if text := given["Policy"]; text != "" {
		if _, err := parsePolicy(text); err != nil {
			return err
		}
	}
	if text := given["RedriveAllowPolicy"]; text != "" {
		if _, err := parseAllowPolicy(text); err != nil {
			return err
		}
	}
	if text := given["RedrivePolicy"]; text != "" {
		return c.checkRedrivePolicy(queueName, text)
	}
	return nil
}

// canonical returns one form for all texts that are the same JSON. It leaves other text as it is.
func canonical(text string) string {
	var value any
	if json.Unmarshal([]byte(text), &value) != nil {
		return text
	}
	return encode(value)
}

func encode(value any) string {
	var out strings.Builder
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		panic(err) // every value that is passed has come from JSON, or is made of strings and numbers
	}
	return strings.TrimSuffix(out.String(), "\n")
}

// policy is an access policy, which is stored and never enforced.
type policy struct {
	fields     map[string]json.RawMessage
	statements []json.RawMessage
}

func parsePolicy(text string) (p policy, err error) {
	var compact bytes.Buffer
	if !isText(text) || json.Unmarshal([]byte(text), &p.fields) != nil || p.fields == nil || json.Compact(&compact, []byte(text)) != nil {
		return p, invalidAttribute("Policy")
	}
	if compact.Len() > maxPolicySize || len(text) > 8*maxPolicySize {
		return p, wire.InvalidAttributeValue.Errorf("Invalid value for the parameter Policy. Reason: It can have at most %d bytes.", maxPolicySize)
	}
	if one := p.fields["Statement"]; one != nil && json.Unmarshal(one, &p.statements) != nil {
		p.statements = []json.RawMessage{one}
	}
	return p, nil
}

func (p *policy) indexOf(label string) int {
	return slices.IndexFunc(p.statements, func(raw json.RawMessage) bool {
		var s struct{ Sid string }
		return json.Unmarshal(raw, &s) == nil && s.Sid == label
	})
}

// changePolicy removes the policy if change leaves it no statement.
func (c *call) changePolicy(q view, change func(*policy) error) error {
	return update(q.queue, configItem, func(stored *config) error {
		text := stored.Policy
		if text == "" {
			text = encode(map[string]string{"Version": "2008-10-17", "Id": c.arn(q.name) + "/SQSDefaultPolicy"})
		}
		p, err := parsePolicy(text)
		if err == nil {
			err = change(&p)
		}
		if stored.Policy, stored.Modified = "", time.Now().Unix(); err != nil || len(p.statements) == 0 {
			return err
		}
		p.fields["Statement"] = json.RawMessage(encode(p.statements))
		if stored.Policy = encode(p.fields); len(stored.Policy) > maxPolicySize || len(p.statements) > maxStatements {
			return wire.OverLimit.Errorf("A policy can have at most %d statements and %d bytes.", maxStatements, maxPolicySize)
		}
		return nil
	})
}

// The actions that a permission can name, and those that only a queue's owner can take.
var (
	sharedActions = []string{
		"*", "SendMessage", "ReceiveMessage", "DeleteMessage", "ChangeMessageVisibility", "GetQueueAttributes", "GetQueueUrl",
		"ListDeadLetterSourceQueues", "PurgeQueue", "SendMessageBatch", "DeleteMessageBatch", "ChangeMessageVisibilityBatch",
		"StartMessageMoveTask", "CancelMessageMoveTask", "ListMessageMoveTasks",
	}
	ownerActions = []string{
		"AddPermission", "RemovePermission", "CreateQueue", "DeleteQueue", "ListQueues", "SetQueueAttributes", "TagQueue", "UntagQueue", "ListQueueTags",
	}
)

func checkPermission(in *wire.AddPermission) error {
	notAccount := func(id string) bool { return len(id) != len(account) || strings.Trim(id, "0123456789") != "" }
	switch {
	case in.Label == "":
		return missing("Label")
	case !isIdentifier(in.Label):
		return invalid("Label", in.Label, "It can only include alphanumeric characters, hyphens, or underscores. 1 to 80 in length.")
	case len(in.Actions) == 0:
		return missing("Actions")
	case len(in.Actions) > maxActions:
		return wire.OverLimit.Errorf("%d Actions were found, maximum allowed is %d.", len(in.Actions), maxActions)
	case len(in.AWSAccountIds) > maxPrincipals:
		return wire.OverLimit.Errorf("%d Principals were found, maximum allowed is %d.", len(in.AWSAccountIds), maxPrincipals)
	case len(in.AWSAccountIds) == 0 || slices.ContainsFunc(in.AWSAccountIds, notAccount):
		return invalid("PrincipalId", "["+strings.Join(in.AWSAccountIds, ", ")+"]", "Unable to verify.")
	}
	for _, action := range in.Actions {
		if slices.Contains(ownerActions, action) {
			return invalid("ActionName", "SQS:"+action, "Only the queue owner is allowed to invoke this action.")
		} else if !slices.Contains(sharedActions, action) {
			return invalid("ActionName", "SQS:"+action, "Please refer to the appropriate WSDL for a list of valid actions.")
		}
	}
	return nil
}

// oneOrMore is a list that is written without brackets if it has one element.
type oneOrMore []string

func (list oneOrMore) MarshalJSON() ([]byte, error) {
	if len(list) == 1 {
		return json.Marshal(list[0])
	}
	return json.Marshal([]string(list))
}

func (c *call) addPermission(q view, in *wire.AddPermission) (wire.Empty, error) {
	if err := checkPermission(in); err != nil {
		return done(err)
	}
	statement := struct {
		Sid, Effect string
		Principal   struct{ AWS oneOrMore }
		Action      oneOrMore
		Resource    string
	}{Sid: in.Label, Effect: "Allow", Resource: c.arn(q.name)}
	for _, id := range in.AWSAccountIds {
		statement.Principal.AWS = append(statement.Principal.AWS, "arn:aws:iam::"+id+":root")
	}
	for _, action := range in.Actions {
		statement.Action = append(statement.Action, "SQS:"+action)
	}
	return done(c.changePolicy(q, func(p *policy) error {
		if p.indexOf(in.Label) >= 0 {
			return invalid("Label", in.Label, "Already exists.")
		}
		p.statements = append(p.statements, json.RawMessage(encode(statement)))
		return nil
	}))
}

func (c *call) removePermission(q view, in *wire.RemovePermission) (wire.Empty, error) {
	if in.Label == "" {
		return done(missing("Label"))
	}
	return done(c.changePolicy(q, func(p *policy) error {
		i := p.indexOf(in.Label)
		if i < 0 {
			return invalid("Label", in.Label, "can't find label on existing policy.")
		}
		p.statements = slices.Delete(p.statements, i, i+1)
		return nil
	}))
}
