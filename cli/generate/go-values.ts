// The part of a generated Go client that turns its types into msgpack's values and back. It is the same for every server.

export const GO_VALUES: string = `
// The tags of a generated struct say how it travels:
//
//	wire:"KEY"     a field of an object; with optional:"true" a nil pointer leaves the key out
//	values:"JSON"  the values that the field may have; a single value is filled in when it is sent
//	place:"N"      an item of a tuple
//	rest:"true"    the other keys of an object, or the other items of a tuple
//	member:"true"  a member of a union, of which one is set

var timeType = reflect.TypeOf(time.Time{})

func hasTag(t reflect.Type, key string) bool {
	if t.NumField() == 0 {
		return false
	}
	_, has := t.Field(0).Tag.Lookup(key)
	return has
}

func valuesOf(field reflect.StructField) []any {
	var values []any
	_ = json.Unmarshal([]byte(field.Tag.Get("values")), &values)
	return values
}

func toWire(v reflect.Value) any {
	switch v.Kind() {
	case reflect.Invalid:
		return nil
	case reflect.Interface:
		return v.Interface()
	case reflect.Pointer:
		return toWire(v.Elem())
	case reflect.Slice:
		if v.Type().Elem().Kind() == reflect.Uint8 {
			return append([]byte{}, v.Bytes()...)
		}
		list := make([]any, v.Len())
		for i := range list {
			list[i] = toWire(v.Index(i))
		}
		return list
	case reflect.Map:
		object := make(map[string]any, v.Len())
		for entries := v.MapRange(); entries.Next(); {
			object[entries.Key().String()] = toWire(entries.Value())
		}
		return object
	case reflect.Struct:
		if v.Type() != timeType {
			return structToWire(v)
		}
	}
	return v.Interface()
}

// unsendable stands for a value that has no form on the wire. It makes pack fail with its reason.
type unsendable struct{ reason string }

func (u unsendable) EncodeMsgpack(*msgpack.Encoder) error { return errors.New(u.reason) }

func fieldToWire(field reflect.StructField, value reflect.Value) any {
	if values := valuesOf(field); len(values) == 1 {
		return values[0]
	}
	return toWire(value)
}

func unionToWire(v reflect.Value) (wire any) {
	var set []string
	for i := 0; i < v.NumField(); i++ {
		if field := v.Type().Field(i); !v.Field(i).IsNil() {
			set, wire = append(set, field.Name), fieldToWire(field, v.Field(i))
		}
	}
	if len(set) > 1 {
		return unsendable{fmt.Sprintf("the union %s has %s set. Set only one member.", v.Type().Name(), strings.Join(set, " and "))}
	}
	return wire
}

func structToWire(v reflect.Value) any {
	if hasTag(v.Type(), "member") {
		return unionToWire(v)
	}
	isTuple := hasTag(v.Type(), "place")
	list, object, length := []any{}, map[string]any{}, 0
	for i := 0; i < v.NumField(); i++ {
		field, value := v.Type().Field(i), v.Field(i)
		if field.Tag.Get("optional") != "" && value.IsNil() {
			list = append(list, nil)
			continue
		}
		wire := fieldToWire(field, value)
		switch {
		case field.Tag.Get("rest") != "" && isTuple:
			if list = append(list, wire.([]any)...); value.Len() > 0 {
				length = len(list)
			}
		case isTuple:
			list = append(list, wire)
			length = len(list)
		case field.Tag.Get("rest") != "":
			for key, other := range wire.(map[string]any) {
				if _, has := object[key]; !has {
					object[key] = other
				}
			}
		default:
			object[field.Tag.Get("wire")] = wire
		}
	}
	if isTuple {
		return list[:length]
	}
	return object
}

// plain gives every integer as an int64 where it fits, and a map whose keys are all text as a map[string]any.
func plain(wire any) any {
	switch value := wire.(type) {
	case json.Number:
		if whole, err := value.Int64(); err == nil {
			return whole
		}
		number, _ := value.Float64()
		return number
	case []any:
		for i, item := range value {
			value[i] = plain(item)
		}
	case map[string]any:
		for key, item := range value {
			value[key] = plain(item)
		}
	case map[any]any:
		object := make(map[string]any, len(value))
		for key, item := range value {
			value[key] = plain(item)
			if text, isText := key.(string); isText {
				object[text] = value[key]
			}
		}
		if len(object) == len(value) {
			return object
		}
	}
	switch v := reflect.ValueOf(wire); {
	case v.CanInt():
		return v.Int()
	case v.CanUint() && v.Uint() <= math.MaxInt64:
		return int64(v.Uint())
	case v.CanFloat():
		return v.Float()
	}
	return wire
}

// fromWire sets v. Inside a union it is strict, since it must tell the members apart.
func fromWire(wire any, v reflect.Value, strict bool) error {
	given := reflect.ValueOf(wire)
	list, isList := wire.([]any)
	object, isObject := wire.(map[string]any)
	switch kind := v.Kind(); {
	case wire == nil && (kind == reflect.Pointer || kind == reflect.Interface || (kind == reflect.Struct && v.NumField() == 0)):
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return fromWire(wire, v.Elem(), strict)
	case kind == reflect.Struct && v.Type() != timeType:
		return structFromWire(wire, v, strict)
	case wire == nil:
		return fmt.Errorf("null is no %s", v.Type())
	case given.Type().AssignableTo(v.Type()):
		v.Set(given)
	case kind == reflect.Slice && isList && v.Type().Elem().Kind() != reflect.Uint8:
		v.Set(reflect.MakeSlice(v.Type(), len(list), len(list)))
		for i, item := range list {
			if err := fromWire(item, v.Index(i), strict); err != nil {
				return fmt.Errorf("%d: %w", i, err)
			}
		}
	case kind == reflect.Map && isObject:
		v.Set(reflect.MakeMapWithSize(v.Type(), len(object)))
		for key, item := range object {
			value := reflect.New(v.Type().Elem()).Elem()
			if err := fromWire(item, value, strict); err != nil {
				return fmt.Errorf("%q: %w", key, err)
			}
			v.SetMapIndex(reflect.ValueOf(key), value)
		}
	case kind == reflect.Float64 && (given.CanInt() || given.CanUint() || given.CanFloat()),
		kind == given.Kind() && kind != reflect.Slice && kind != reflect.Map:
		v.Set(given.Convert(v.Type()))
	case kind == reflect.Int64 && given.CanFloat() && math.Abs(given.Float()) < 1<<63 && given.Float() == math.Trunc(given.Float()):
		v.SetInt(int64(given.Float()))
	default:
		return fmt.Errorf("%T is no %s", wire, v.Type())
	}
	return nil
}

func structFromWire(wire any, v reflect.Value, strict bool) error {
	t := v.Type()
	if hasTag(t, "member") {
		return unionFromWire(wire, v, strict)
	}
	list, isList := wire.([]any)
	object, isObject := wire.(map[string]any)
	if isTuple := hasTag(t, "place"); (isTuple && !isList) || (!isTuple && !isObject) {
		return fmt.Errorf("%T is no %s", wire, t)
	}
	others := make(map[string]any, len(object))
	for key, item := range object {
		others[key] = item
	}
	for i := 0; i < t.NumField(); i++ {
		field, target := t.Field(i), v.Field(i)
		item, has := object[field.Tag.Get("wire")]
		switch isRest := field.Tag.Get("rest") != ""; {
		case isRest && isObject:
			item, has = others, true
		case isRest:
			item, has, list = list, true, nil
		case len(list) > 0:
			item, has, list = list[0], true, list[1:]
		default:
			delete(others, field.Tag.Get("wire"))
		}
		if field.Tag.Get("optional") != "" {
			if !has || (isList && item == nil) {
				continue
			}
			target.Set(reflect.New(target.Type().Elem()))
			target = target.Elem()
		} else if !has && target.Kind() != reflect.Interface {
			return fmt.Errorf("%s is missing", field.Name)
		}
		if strict && !isAmong(item, valuesOf(field)) {
			return fmt.Errorf("%s has another value", field.Name)
		}
		if err := fromWire(item, target, strict); err != nil {
			return fmt.Errorf("%s: %w", field.Name, err)
		}
	}
	if strict && len(list) > 0 {
		return fmt.Errorf("the list is too long for %s", t)
	}
	return nil
}

func isAmong(item any, values []any) bool {
	if whole, isWhole := item.(int64); isWhole {
		item = float64(whole)
	}
	for _, value := range values {
		if reflect.DeepEqual(item, value) {
			return true
		}
	}
	return values == nil
}

// unionFromWire takes the member that fits and knows the most keys. If none fits, as with a member that is newer than this file, none is set.
func unionFromWire(wire any, v reflect.Value, strict bool) error {
	object, _ := wire.(map[string]any)
	most := -1
	for i := 0; wire != nil && i < v.NumField(); i++ {
		member := reflect.New(v.Field(i).Type().Elem())
		if !isAmong(wire, valuesOf(v.Type().Field(i))) || fromWire(wire, member.Elem(), true) != nil {
			continue
		}
		known := len(object)
		if t := member.Elem().Type(); t.Kind() == reflect.Struct {
			known = 0
			for f := 0; f < t.NumField(); f++ {
				if _, has := object[t.Field(f).Tag.Get("wire")]; has {
					known++
				}
			}
		}
		if known > most {
			most = known
			v.Set(reflect.Zero(v.Type()))
			v.Field(i).Set(member)
		}
	}
	if most < 0 && strict {
		return fmt.Errorf("%T is no %s", wire, v.Type())
	}
	return nil
}

func pack(wire any) ([]byte, error) {
	var out bytes.Buffer
	encoder := msgpack.NewEncoder(&out)
	encoder.UseCompactInts(true)
	// A repeat with an idempotency key is then sent as the same bytes.
	encoder.SetSortMapKeys(true)
	err := encoder.Encode(wire)
	return out.Bytes(), err
}

func unpack[T any](reply any) (result T, err error) {
	// Go panics on a map whose keys are lists.
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("%v", fault)
		}
		if err != nil {
			err = &Error{Code: "BAD_REPLY", Message: "the reply cannot be read: " + err.Error(), MayHaveRun: true}
		}
	}()
	data, _ := reply.([]byte)
	decoder := msgpack.NewDecoder(bytes.NewReader(data))
	decoder.SetMapDecoder(func(d *msgpack.Decoder) (any, error) { return d.DecodeUntypedMap() })
	wire, err := decoder.DecodeInterface()
	if err == nil {
		err = fromWire(plain(wire), reflect.ValueOf(&result).Elem(), false)
	}
	return result, err
}
`;
