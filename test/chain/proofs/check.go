// Checks receipts and consistency proofs with Go's sumdb packages, and prints a verdict for each.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

type item struct {
	Leaf, TlogProof   string
	Older, Checkpoint string
	Hashes            []tlog.Hash
}

func open(text string, key note.Verifier) (tree tlog.Tree, err error) {
	signed, err := note.Open([]byte(text), note.VerifierList(key))
	if err != nil {
		return
	}
	lines := strings.Split(signed.Text, "\n")
	if tree.N, err = strconv.ParseInt(lines[1], 10, 64); err == nil {
		tree.Hash, err = tlog.ParseHash(lines[2])
	}
	return
}

func receipt(given item, key note.Verifier) error {
	path, checkpoint, _ := strings.Cut(given.TlogProof, "\n\n")
	tree, err := open(checkpoint, key)
	if err != nil {
		return err
	}
	lines := strings.Split(path, "\n")
	var index int64
	if _, err = fmt.Sscanf(lines[1], "index %d", &index); err != nil || lines[0] != "c2sp.org/tlog-proof@v1" {
		return errors.New("not a tlog-proof")
	}
	proof := make(tlog.RecordProof, len(lines)-2)
	for at := range proof {
		if proof[at], err = tlog.ParseHash(lines[at+2]); err != nil {
			return err
		}
	}
	return tlog.CheckRecord(proof, tree.N, tree.Hash, index, tlog.RecordHash([]byte(given.Leaf)))
}

func consistency(given item, key note.Verifier) error {
	older, err := open(given.Older, key)
	if err != nil {
		return err
	}
	newer, err := open(given.Checkpoint, key)
	if err != nil {
		return err
	}
	return tlog.CheckTree(given.Hashes, newer.N, newer.Hash, older.N, older.Hash)
}

func main() {
	var items []item
	key, err := note.NewVerifier(os.Args[1])
	if err == nil {
		err = json.NewDecoder(os.Stdin).Decode(&items)
	}
	if err != nil {
		panic(err)
	}
	for _, given := range items {
		check := receipt
		if given.Older != "" {
			check = consistency
		}
		fmt.Println(check(given, key) == nil)
	}
}
