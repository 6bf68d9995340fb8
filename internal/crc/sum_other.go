//go:build !amd64

package crc

const shortLimit = 0

func sumShort([]byte) uint32 { return 0 }
