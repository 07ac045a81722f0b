// The part of a generated Go client that makes calls and streams, and sends calls again. It is the same for every server.

export const GO_CALLS: string = `
const (
	connectTimeout = 10 * time.Second
	// waitForServer is how long a call waits for a connection, unless it has a key, may have run, and has a deadline.
	waitForServer  = 10 * time.Second
	retries        = 3
	retriesWithKey = 10
)

// Options are the options of Dial.
type Options struct {
	// Username and Password log in. They may also stand in the URL.
	Username, Password string
	// TLS is for a server with TLS. A rediss:// URL needs it only for an authority or a certificate of your own.
	TLS *tls.Config
	// Metadata is sent with every call.
	Metadata map[string]string
	// Timeout limits each call whose context has no deadline. It does not limit streams. 0 means no limit.
	Timeout time.Duration
	// Connections is how many connections take turns. One connection reaches one worker. The default is 1.
	Connections int
}

// Client calls a server. Any number of goroutines may use it at once.
type Client struct {
	options Options
	dial    func(context.Context) (net.Conn, error)
	hello   []byte
	// Each slot holds a connection or nil. Whoever takes that out may replace it.
	slots  []chan *connection
	turn   atomic.Uint64
	ctx    context.Context
	cancel context.CancelFunc
}

// Dial connects to redis://host:port, rediss://host:port or unix:///path. After that, the client reconnects by itself.
func Dial(ctx context.Context, address string, options Options) (*Client, error) {
	parsed, err := url.Parse(address)
	if err != nil || (parsed.Scheme != "redis" && parsed.Scheme != "rediss" && parsed.Scheme != "unix") {
		return nil, errors.New("the address must be a URL such as redis://127.0.0.1:7777")
	}
	network, place := "tcp", parsed.Host
	if parsed.Scheme == "unix" {
		network, place = "unix", parsed.Path
	} else if parsed.Port() == "" {
		place = net.JoinHostPort(parsed.Hostname(), "7777")
	}
	if password, has := parsed.User.Password(); has && options.Password == "" {
		options.Password = password
	}
	hello := []string{"HELLO", "3"}
	for _, name := range []string{options.Username, parsed.User.Username(), "default"} {
		if name != "" && options.Password != "" && len(hello) == 2 {
			hello = append(hello, "AUTH", name, options.Password)
		}
	}
	c := &Client{options: options, hello: respOf(wordsOf(hello...)...)}
	c.dial = func(ctx context.Context) (net.Conn, error) {
		if options.TLS != nil || parsed.Scheme == "rediss" {
			return (&tls.Dialer{Config: options.TLS}).DialContext(ctx, network, place)
		}
		return new(net.Dialer).DialContext(ctx, network, place)
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	for len(c.slots) == 0 || len(c.slots) < options.Connections {
		c.slots = append(c.slots, make(chan *connection, 1))
		c.slots[len(c.slots)-1] <- nil
	}
	first, err := c.tryConnection(ctx)
	if err != nil {
		c.cancel()
		return nil, err
	}
	first.release(false)
	return c, nil
}

// Close ends the calls and streams that are under way, and closes the connections.
func (c *Client) Close() error {
	c.cancel()
	return nil
}

var errClosed = errors.New("the client is closed")

func (c *Client) tryConnection(ctx context.Context) (*connection, error) {
	slot := c.slots[c.turn.Add(1)%uint64(len(c.slots))]
	var held *connection
	select {
	case held = <-slot:
	case <-ctx.Done():
		return nil, contextError(ctx, false)
	}
	defer func() { slot <- held }()
	if c.ctx.Err() != nil {
		return nil, &Error{Code: "UNAVAILABLE", Message: errClosed.Error(), cause: errClosed}
	}
	if held != nil && held.use() {
		return held, nil
	}
	opened, err := openConnection(ctx, c)
	if held = opened; err != nil {
		return nil, err
	}
	go func() {
		select {
		case <-c.ctx.Done():
			opened.close(errClosed)
		case <-opened.closed:
		}
	}()
	if !opened.use() {
		return nil, &Error{Code: "UNAVAILABLE", Message: "the server is shutting down"}
	}
	return opened, nil
}

// connection waits for a server. The caller must release what it gives.
func (c *Client) connection(ctx context.Context, untilDeadline bool) (*connection, *Error) {
	limited := ctx
	if _, has := ctx.Deadline(); !has || !untilDeadline {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, waitForServer)
		defer cancel()
	}
	failure := &Error{Code: "UNAVAILABLE", Message: "no connection came in time"}
	for pause := 10 * time.Millisecond; limited.Err() == nil; {
		held, err := c.tryConnection(limited)
		if err == nil {
			return held, nil
		}
		if limited.Err() != nil {
			break
		}
		if failure = err.(*Error); failure.Code != "UNAVAILABLE" || c.ctx.Err() != nil {
			return nil, failure
		}
		select {
		case <-time.After(pause):
		case <-limited.Done():
		}
		if pause < 500*time.Millisecond {
			pause *= 2
		}
	}
	if ctx.Err() != nil {
		return nil, contextError(ctx, false)
	}
	return nil, &Error{Code: "UNAVAILABLE", Message: failure.Message, cause: failure.cause}
}

// CallOption is an option of one call.
type CallOption func(*request)

// WithMetadata adds to the call's metadata.
func WithMetadata(key, value string) CallOption {
	return func(r *request) { r.metadata[key] = value }
}

// WithTrace passes on traceparent, tracestate and baggage, as OpenTelemetry injects them into a map.
func WithTrace(carrier map[string]string) CallOption {
	return func(r *request) {
		for _, key := range []string{"traceparent", "tracestate", "baggage"} {
			r.options[key] = nil
			if value, has := carrier[key]; has {
				r.options[key] = value
			}
		}
	}
}

// WithIdempotencyKey gives the call a key of your own. Calls with the same key run once. A command that keeps no keys refuses the call.
func WithIdempotencyKey(key string) CallOption {
	return func(r *request) { r.key, r.hasOwnKey = &key, true }
}

type command struct {
	name       string
	idempotent bool
	keepsKeys  bool
}

// leftOut is an optional argument that the caller has not given.
type leftOut struct{}

func optional[T any](value *T) any {
	if value == nil {
		return leftOut{}
	}
	return *value
}

func spread[T any](values []T) []any {
	list := make([]any, len(values))
	for i, value := range values {
		list[i] = value
	}
	return list
}

type request struct {
	command
	args      [][]byte
	options   map[string]any
	metadata  map[string]string
	key       *string
	hasOwnKey bool
}

func packAll(values []any) ([][]byte, error) {
	packed := make([][]byte, len(values))
	for i, value := range values {
		if _, isLeftOut := value.(leftOut); !isLeftOut {
			var err error
			if packed[i], err = pack(toWire(reflect.ValueOf(value))); err != nil {
				return nil, &Error{Code: "VALIDATION_ERROR", Message: "a value cannot be sent: " + err.Error(), cause: err}
			}
		}
	}
	for len(packed) > 0 && packed[len(packed)-1] == nil {
		packed = packed[:len(packed)-1]
	}
	return packed, nil
}

func (c *Client) newRequest(of command, args []any, options []CallOption) (r *request, err error) {
	r = &request{command: of, options: map[string]any{}, metadata: map[string]string{}}
	for key, value := range c.options.Metadata {
		r.metadata[key] = value
	}
	for _, option := range options {
		option(r)
	}
	if len(r.metadata) > 0 {
		r.options["metadata"] = r.metadata
	}
	if r.keepsKeys && r.key == nil {
		random := make([]byte, 16)
		if _, err = rand.Read(random); err != nil {
			return nil, err
		}
		key := fmt.Sprintf("%x", random)
		r.key = &key
	}
	r.args, err = packAll(args)
	return r, err
}

func (r *request) attempt(ctx context.Context, on *connection, wrappers []string) (any, *Error) {
	if deadline, has := ctx.Deadline(); has {
		r.options["timeout"] = math.Max(1, math.Ceil(time.Until(deadline).Seconds()*1000))
	}
	var options []byte
	if len(r.options) > 0 {
		options, _ = pack(r.options)
	}
	var words [][]byte
	if r.key != nil {
		// A server that would not keep the key refuses this form.
		key, _ := pack(map[string]any{"idempotencyKey": *r.key})
		words = [][]byte{[]byte("RPC.WITH"), key}
	}
	words = append(words, wordsOf(append(wrappers, r.name)...)...)
	for _, arg := range r.args {
		if arg == nil {
			arg = on.leftOut
		}
		words = append(words, arg)
	}
	return on.ask(ctx, options, words)
}

func refusesKey(failure *Error) bool {
	switch failure.Code + " " + failure.Message {
	case "ERR this command keeps no idempotency keys", "ERR RPC.WITH cannot be wrapped like this":
	case "INVALID_COMMAND RPC.WITH", "ERR unknown command 'RPC.WITH'":
	default:
		return false
	}
	return true
}

// send makes the call, and makes it again where that is safe. The caller must release the connection that answered.
func (c *Client) send(ctx context.Context, r *request, wrappers ...string) (any, *connection, error) {
	mayHaveRun := false
	for resends := 0; ; resends++ {
		on, failure := c.connection(ctx, mayHaveRun && r.key != nil)
		if failure == nil {
			var reply any
			if reply, failure = r.attempt(ctx, on, wrappers); failure == nil {
				return reply, on, nil
			}
			on.release(failure.Code == "UNAVAILABLE")
		}
		isSafe, most := failure.Code == "UNAVAILABLE" || (failure.Code == "CONNECTION_LOST" && r.idempotent), retries
		if r.key != nil && refusesKey(failure) {
			failure = &Error{Code: "ERR", Message: "the server keeps no idempotency keys for this command"}
			if mayHaveRun {
				failure.Code = "CONNECTION_LOST"
			} else if !r.hasOwnKey {
				r.key, isSafe = nil, true
			}
		} else if r.key != nil {
			isSafe, most = isSafe || failure.Code == "CONNECTION_LOST" || failure.Code == "CANCELLED" || failure.Code == "INTERRUPTED", retriesWithKey
		}
		mayHaveRun = mayHaveRun || failure.MayHaveRun
		if on == nil || !isSafe || resends >= most || ctx.Err() != nil {
			failure.MayHaveRun = mayHaveRun
			return nil, nil, declared(r.name, failure)
		}
	}
}

func call[T any](ctx context.Context, c *Client, of command, args []any, options []CallOption) (result T, err error) {
	if _, has := ctx.Deadline(); !has && c.options.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.options.Timeout)
		defer cancel()
	}
	r, err := c.newRequest(of, args, options)
	if err != nil {
		return result, err
	}
	reply, on, err := c.send(ctx, r)
	if err != nil {
		return result, err
	}
	on.release(false)
	return unpack[T](reply)
}

// dataOf gives the zero value for data that does not fit. The inner *Error still has that data.
func dataOf[T any](failure *Error) (data T) {
	_ = fromWire(failure.Data, reflect.ValueOf(&data).Elem(), false)
	return data
}

// Reader reads the items of a stream. Read it to its end, close it, or cancel its context.
type Reader[Item any] struct {
	ctx    context.Context
	cancel context.CancelFunc
	on     *connection
	name   string
	cursor string
	items  []any
	end    error
	// failedSend is the error of the Send that ended the stream.
	failedSend atomic.Pointer[error]
}

func openStream[Item any](ctx context.Context, c *Client, of command, args []any, options []CallOption) (*Reader[Item], error) {
	r, err := c.newRequest(of, args, options)
	if err != nil {
		return nil, err
	}
	cursor, on, err := c.send(ctx, r, "RPC.ITER")
	if err != nil {
		return nil, err
	}
	s := &Reader[Item]{on: on, name: of.name, cursor: fmt.Sprint(cursor)}
	s.ctx, s.cancel = context.WithCancel(ctx)
	go s.keepOpen()
	return s, nil
}

// keepOpen tells the server that a slow reader is still there, and at the end that it has gone.
func (s *Reader[Item]) keepOpen() {
	defer s.on.release(false)
	ticks := time.NewTicker(500 * time.Millisecond)
	defer ticks.Stop()
	for {
		select {
		case <-ticks.C:
			_, _ = s.ask("RPC.POLL", []byte("0"))
		case <-s.on.closed:
			return
		case <-s.ctx.Done():
			ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
			defer cancel()
			_, _ = s.on.ask(ctx, nil, wordsOf("RPC.STOP", s.cursor))
			return
		}
	}
}

func (s *Reader[Item]) ask(name string, more ...[]byte) (any, error) {
	reply, failure := s.on.ask(s.ctx, nil, append(wordsOf(name, s.cursor), more...))
	if failure == nil {
		return reply, nil
	}
	if failed := s.failedSend.Load(); failed != nil {
		return nil, *failed
	}
	failure.MayHaveRun = true
	return nil, declared(s.name, failure)
}

// Recv gives the next item, or io.EOF at the stream's end. One goroutine at a time may call it.
func (s *Reader[Item]) Recv() (item Item, err error) {
	// A Send may fail with the handler's own error, which must not overtake the items that have arrived.
	if s.end == nil && s.ctx.Err() != nil && s.failedSend.Load() == nil {
		s.items, s.end = nil, contextError(s.ctx, true)
	}
	for len(s.items) == 0 && s.end == nil {
		var reply any
		reply, s.end = s.ask("RPC.NEXT", []byte("256"))
		if s.items, _ = reply.([]any); reply != nil && len(s.items) == 0 {
			s.end = io.EOF
		}
	}
	if len(s.items) == 0 {
		s.cancel()
		return item, s.end
	}
	item, err = unpack[Item](s.items[0])
	s.items = s.items[1:]
	return item, err
}

// Close stops the stream, and its handler.
func (s *Reader[Item]) Close() error {
	s.cancel()
	return nil
}

// Duplex is a stream that also takes values. One goroutine may send while another receives.
type Duplex[Value, Item any] struct {
	*Reader[Item]
	// sending keeps the end of the input from overtaking a Send that may yet fail.
	sending sync.Mutex
}

// Send waits until the server has taken the values. It gives io.EOF if the handler reads no more, and Recv then tells why.
// Any other error ends the stream, so that the handler never takes a part of its input for the whole.
func (s *Duplex[Value, Item]) Send(values ...Value) error {
	s.sending.Lock()
	defer s.sending.Unlock()
	if failed := s.failedSend.Load(); failed != nil {
		return *failed
	}
	err := s.sendAll(values)
	if err != nil && err != io.EOF && s.ctx.Err() == nil {
		s.failedSend.Store(&err)
		s.cancel()
	}
	return err
}

func (s *Duplex[Value, Item]) sendAll(values []Value) error {
	packed, err := packAll(spread(values))
	if failure, isFailure := err.(*Error); isFailure {
		failure.MayHaveRun = true
	}
	for err == nil && len(packed) > 0 {
		count := 1
		for size := len(packed[0]); count < len(packed) && count < 256 && size+len(packed[count]) < 1<<18; count++ {
			size += len(packed[count])
		}
		var reply any
		reply, err = s.ask("RPC.SEND", packed[:count]...)
		taken, _ := reply.(int64)
		packed = packed[taken:]
	}
	return orEOF(err)
}

// CloseSend ends the handler's input.
func (s *Duplex[Value, Item]) CloseSend() error {
	s.sending.Lock()
	defer s.sending.Unlock()
	_, err := s.ask("RPC.END")
	return orEOF(err)
}

func orEOF(err error) error {
	var failure *Error
	if errors.As(err, &failure) && failure.Code == "ERR" {
		return io.EOF
	}
	return err
}

func openDuplex[Value, Item any](ctx context.Context, c *Client, of command, args []any, options []CallOption) (*Duplex[Value, Item], error) {
	reader, err := openStream[Item](ctx, c, of, args, options)
	if err != nil {
		return nil, err
	}
	return &Duplex[Value, Item]{Reader: reader}, nil
}

// ClientStream is a stream that takes values and has one result.
type ClientStream[Value, Result any] struct {
	*Duplex[Value, Result]
}

func openClientStream[Value, Result any](ctx context.Context, c *Client, of command, args []any, options []CallOption) (*ClientStream[Value, Result], error) {
	duplex, err := openDuplex[Value, Result](ctx, c, of, args, options)
	if err != nil {
		return nil, err
	}
	return &ClientStream[Value, Result]{duplex}, nil
}

// CloseAndRecv ends the input, and gives the result.
func (s *ClientStream[Value, Result]) CloseAndRecv() (Result, error) {
	defer s.cancel()
	_ = s.CloseSend()
	return s.Recv()
}
`;
