// The part of a generated Go client that is one connection. It reads RESP3 itself, since no Redis package for Go hands over
// the push frames that answer RPC.CALL. Those are what let many goroutines share a connection, cancel a call, and follow a drain.

import { RUNTIME_CODES } from "../../protocol/errors.js";

const DID_NOT_RUN = Object.entries(RUNTIME_CODES)
  .flatMap(([code, mayHaveRun]) => (mayHaveRun ? [] : `"${code}": true`))
  .join(", ");

export const GO_CONNECTION: string = String.raw`
// Issue is one thing that is wrong with a call's arguments. Its path starts with the argument's name.
type Issue struct {
	Path    []any
	Message string
}

// Error is the failure of a call. errors.As also finds it inside each of the declared errors.
type Error struct {
	Code    string
	Message string
	// Data is what the handler gave with the error.
	Data any
	// Issues lists the wrong fields of a VALIDATION_ERROR.
	Issues []Issue
	// MayHaveRun is false if the handler is known not to have run.
	MayHaveRun bool
	cause      error
}

func (e *Error) Error() string { return strings.TrimSuffix(e.Code+": "+e.Message, ": ") }

// Unwrap gives the context's error for a call that timed out or was cancelled, and the network's for a connection that failed.
func (e *Error) Unwrap() error { return e.cause }

var didNotRun = map[string]bool{${DID_NOT_RUN}}

func parseError(line string) *Error {
	code, details, _ := strings.Cut(line, " ")
	failure := &Error{Code: code, Message: details, MayHaveRun: !didNotRun[code]}
	if code == "DEADLINE_EXCEEDED" {
		failure.cause = context.DeadlineExceeded
	}
	var parts [4]any
	decoder := json.NewDecoder(strings.NewReader(details))
	decoder.UseNumber()
	for i := range parts {
		if decoder.Decode(&parts[i]) != nil {
			break
		}
		parts[i] = plain(parts[i])
	}
	if message, isText := parts[0].(string); isText {
		failure.Message, failure.Data = message, parts[1]
	} else if path, _ := parts[0].([]any); len(path) > 0 && code == "VALIDATION_ERROR" {
		listed, _ := parts[3].([]any)
		for _, each := range listed {
			issue, _ := each.(map[string]any)
			steps, _ := issue["path"].([]any)
			failure.Issues = append(failure.Issues, Issue{steps, fmt.Sprint(issue["message"])})
		}
		if listed == nil {
			failure.Issues = []Issue{{path[1:], fmt.Sprint(parts[1])}}
		}
		failure.Message = fmt.Sprint(path[1:], " ", parts[1])
	}
	return failure
}

func contextError(ctx context.Context, mayHaveRun bool) *Error {
	if ctx.Err() == context.DeadlineExceeded {
		return &Error{Code: "DEADLINE_EXCEEDED", Message: "the call did not finish in time", MayHaveRun: mayHaveRun, cause: ctx.Err()}
	}
	return &Error{Code: "CANCELLED", Message: "the call was cancelled", MayHaveRun: mayHaveRun, cause: ctx.Err()}
}

func respOf(words ...[]byte) []byte {
	out := fmt.Appendf(nil, "*%d\r\n", len(words))
	for _, word := range words {
		out = append(append(fmt.Appendf(out, "$%d\r\n", len(word)), word...), "\r\n"...)
	}
	return out
}

func wordsOf(texts ...string) [][]byte {
	words := make([][]byte, len(texts))
	for i, text := range texts {
		words[i] = []byte(text)
	}
	return words
}

const mostReplyBytes = 512 << 20

// readReply gives a string, an int64, bytes, a list, an *Error or nil. A map and a push frame are lists.
func readReply(reader *bufio.Reader) (any, error) {
	line, err := reader.ReadString('\n')
	if err != nil {
		return nil, err
	}
	text := strings.TrimSuffix(line[1:], "\r\n")
	count, err := strconv.ParseInt(text, 10, 64)
	switch kind := line[0]; {
	case kind == '+':
		return text, nil
	case kind == '-':
		return parseError(text), nil
	case kind == ':':
		return count, err
	case kind == '_' || count == -1:
		return nil, nil
	case err != nil || count < 0 || count > mostReplyBytes:
	case kind == '$':
		data := make([]byte, count+2)
		_, err = io.ReadFull(reader, data)
		return data[:count], err
	case kind == '*' || kind == '>' || kind == '%':
		if kind == '%' {
			count *= 2
		}
		list := []any{}
		for ; count > 0 && err == nil; count-- {
			var item any
			item, err = readReply(reader)
			list = append(list, item)
		}
		return list, err
	}
	return nil, errors.New("the server does not speak RESP3")
}

type connection struct {
	socket   net.Conn
	outgoing chan []byte
	closed   chan struct{}
	// leftOut stands for an argument that is left out before another.
	leftOut []byte

	lock     sync.Mutex
	lastID   int64
	waiting  map[int64]chan any
	users    int
	draining bool
	saidBye  bool
	cause    error
}

func openConnection(ctx context.Context, client *Client) (*connection, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	socket, err := client.dial(ctx)
	if err != nil {
		return nil, &Error{Code: "UNAVAILABLE", Message: err.Error(), cause: err}
	}
	c := &connection{socket: socket, outgoing: make(chan []byte, 256), closed: make(chan struct{}), waiting: map[int64]chan any{}}
	greeting := make(chan any, 1)
	c.outgoing <- client.hello
	go c.write()
	go c.read(greeting)
	var reply any
	select {
	case reply = <-greeting:
	case <-ctx.Done():
		reply = contextError(ctx, false)
	}
	failure, _ := reply.(*Error)
	if failure == nil {
		reply, failure = c.ask(ctx, nil, wordsOf("RPC.DESCRIBE", "BRIEF"))
	}
	if failure != nil {
		c.close(failure)
		if failure.cause != nil || failure.Code == "ERR" && strings.HasPrefix(failure.Message, "max number of clients") {
			return nil, &Error{Code: "UNAVAILABLE", Message: failure.Message, cause: failure.cause}
		}
		return nil, failure
	}
	// A server of the first release lists no features, and knows only nil for an argument that is left out.
	if traits, _ := unpack[map[string]any](reply); traits["features"] == nil {
		c.leftOut = []byte{0xc0}
	}
	return c, nil
}

func (c *connection) write() {
	writer := bufio.NewWriter(c.socket)
	for {
		select {
		case request := <-c.outgoing:
			// The reader notices a connection that has failed, after it has read what the server still said.
			_, _ = writer.Write(request)
			if len(c.outgoing) == 0 {
				_ = writer.Flush()
			}
		case <-c.closed:
			return
		}
	}
}

func (c *connection) read(greeting chan<- any) {
	reader := bufio.NewReader(c.socket)
	reply, err := readReply(reader)
	if err != nil {
		reply = &Error{Code: "UNAVAILABLE", Message: err.Error(), cause: err}
	}
	greeting <- reply
	for err == nil {
		reply, err = readReply(reader)
		frame, _ := reply.([]any)
		if failure, isFailure := reply.(*Error); isFailure {
			err = failure
		} else if err == nil && len(frame) > 0 {
			c.receive(frame)
		}
	}
	c.close(err)
}

func (c *connection) receive(frame []any) {
	c.lock.Lock()
	defer c.lock.Unlock()
	switch kind, _ := frame[0].(string); {
	case kind == "reply" && len(frame) == 3:
		id, _ := frame[1].(int64)
		if answer := c.waiting[id]; answer != nil {
			delete(c.waiting, id)
			answer <- frame[2]
		}
	case kind == "drain" || kind == "bye":
		c.draining, c.saidBye = true, kind == "bye"
		if c.users == 0 || c.saidBye {
			c.socket.Close()
		}
	}
}

// use says whether the connection takes a new call. If so, it stays open until release.
func (c *connection) use() bool {
	c.lock.Lock()
	defer c.lock.Unlock()
	if c.draining || c.cause != nil {
		return false
	}
	c.users++
	return true
}

func (c *connection) release(drain bool) {
	c.lock.Lock()
	defer c.lock.Unlock()
	c.draining = c.draining || drain
	if c.users--; c.users == 0 && c.draining {
		c.socket.Close()
	}
}

func (c *connection) close(cause error) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if c.cause == nil {
		c.cause = cause
		close(c.closed)
		c.socket.Close()
	}
}

// ask sends one RPC.CALL. If the context is cancelled, the server is told to stop the call.
func (c *connection) ask(ctx context.Context, options []byte, words [][]byte) (any, *Error) {
	if ctx.Err() != nil {
		return nil, contextError(ctx, false)
	}
	answer := make(chan any, 1)
	c.lock.Lock()
	c.lastID++
	id, isOpen := c.lastID, c.cause == nil
	c.waiting[id] = answer
	c.lock.Unlock()
	name := strconv.AppendInt(nil, id, 10)
	var reply any
	outgoing, request := c.outgoing, respOf(append([][]byte{[]byte("RPC.CALL"), name, options}, words...)...)
	for waits := true; waits; {
		select {
		case outgoing <- request:
			outgoing = nil
		case reply = <-answer:
			waits = false
		case <-c.closed:
			reply, waits = c.unanswered(answer, isOpen && outgoing == nil), false
		case <-ctx.Done():
			// A reply that has already arrived may hold a stream's last items.
			if len(answer) > 0 {
				continue
			}
			c.abandon(id, outgoing == nil && ctx.Err() == context.Canceled)
			return nil, contextError(ctx, outgoing == nil)
		}
	}
	if failure, isFailure := reply.(*Error); isFailure {
		return nil, failure
	}
	return reply, nil
}

// unanswered gives a reply that came just before the end, or else the error.
func (c *connection) unanswered(answer chan any, wasSent bool) any {
	c.lock.Lock()
	defer c.lock.Unlock()
	if len(answer) > 0 {
		return <-answer
	}
	if wasSent && !c.saidBye {
		return &Error{Code: "CONNECTION_LOST", Message: "the connection was lost: " + c.cause.Error(), MayHaveRun: true, cause: c.cause}
	}
	return &Error{Code: "UNAVAILABLE", Message: "the connection was closed", cause: c.cause}
}

func (c *connection) abandon(id int64, tell bool) {
	c.lock.Lock()
	delete(c.waiting, id)
	c.lock.Unlock()
	if tell {
		go c.post(respOf(wordsOf("RPC.CANCEL", strconv.FormatInt(id, 10))...))
	}
}

func (c *connection) post(request []byte) {
	select {
	case c.outgoing <- request:
	case <-c.closed:
	}
}
`;
