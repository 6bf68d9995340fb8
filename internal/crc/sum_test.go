package crc

import (
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func TestSumIsCastagnoliAtEveryLengthAndAlignment(t *testing.T) {
	data := make([]byte, 608)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for start := range 8 {
		for end := start; end <= len(data); end++ {
			if got, want := Sum(data[start:end]), crc32.Checksum(data[start:end], castagnoli); got != want {
				t.Fatalf("bytes %d to %d: got %#x, want %#x", start, end, got, want)
			}
		}
	}
}
