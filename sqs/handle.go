package sqs

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"time"

	"github.com/google/uuid"
)

// receipt names one delivery of a message. Its handle is these bytes, big-endian, in base64:
//
//	0   the job's id                  16 bytes
//	16  the number of the delivery     4 bytes
//	20  its time, in Unix milliseconds 8 bytes
//	28  HMAC-SHA-256 of those, under the queue's secret, cut to 20 bytes
type receipt struct {
	id       uuid.UUID
	delivery uint32
	received time.Time
}

const signedSize, handleSize = 28, 48

// secret is random, and belongs to one queue: another of the same name has another.
type secret []byte

func (s secret) appendSeal(signed []byte) []byte {
	mac := hmac.New(sha256.New, s)
	mac.Write(signed)
	return mac.Sum(signed)[:handleSize]
}

func (s secret) handleOf(r receipt) string {
	signed := append(make([]byte, 0, signedSize+sha256.Size), r.id[:]...)
	signed = binary.BigEndian.AppendUint32(signed, r.delivery)
	signed = binary.BigEndian.AppendUint64(signed, uint64(r.received.UnixMilli()))
	return base64.StdEncoding.EncodeToString(s.appendSeal(signed))
}

// receiptOf reports whether handleOf made a handle, with this secret.
func (s secret) receiptOf(handle string) (r receipt, genuine bool) {
	if len(handle) != base64.StdEncoding.EncodedLen(handleSize) {
		return r, false
	}
	b, err := base64.StdEncoding.DecodeString(handle)
	if err != nil || len(b) != handleSize || !hmac.Equal(b, s.appendSeal(b[:signedSize:signedSize])) {
		return r, false
	}
	return receipt{uuid.UUID(b), binary.BigEndian.Uint32(b[16:]), time.UnixMilli(int64(binary.BigEndian.Uint64(b[20:])))}, true
}
