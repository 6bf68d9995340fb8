//go:build !unix

package folder

import "io/fs"

func ownerOf(fs.FileInfo) *Owner { return nil }
