;; UTF-8 to UTF-16 and back, a vector at a time. `npm run wasm` compiles this into utf8-module.ts.
;;
;; Each step looks at the next character's width, converts a whole vector as if all its characters had that width,
;; and keeps the leading lanes for which that was true. A full vector has a branch of its own, so that the processor
;; need not wait for the count. The input is followed by 16 zero bytes, which read as ASCII and are taken back at the end.
;;
;; UTF-16 stands at address 0, and UTF-8 at $bytes.
(module
  (memory (export "memory") 3 3)
  (global $bytes (export "bytes") i32 (i32.const 66048))

  ;; Gives the number of UTF-16 units, or -1 if the bytes are not valid UTF-8.
  (func (export "decode") (param $length i32) (result i32)
    (local $in i32) (local $end i32) (local $out i32) (local $first i32) (local $good i32) (local $v v128) (local $code v128)
    (local.set $in (global.get $bytes))
    (local.set $end (i32.add (local.get $in) (local.get $length)))
    (v128.store (local.get $end) (v128.const i32x4 0 0 0 0))
    (loop $next
      (if (i32.ge_u (local.get $in) (local.get $end))
        (then (return (i32.sub (i32.shr_u (local.get $out) (i32.const 1)) (i32.sub (local.get $in) (local.get $end))))))
      (local.set $first (i32.load8_u (local.get $in)))
      (local.set $v (v128.load (local.get $in)))

      (if (i32.lt_u (local.get $first) (i32.const 0x80))
        (then
          (v128.store (local.get $out) (i16x8.extend_low_i8x16_u (local.get $v)))
          (v128.store offset=16 (local.get $out) (i16x8.extend_high_i8x16_u (local.get $v)))
          (local.set $good (i8x16.bitmask (local.get $v)))
          (if (i32.eqz (local.get $good))
            (then
              (local.set $in (i32.add (local.get $in) (i32.const 16)))
              (local.set $out (i32.add (local.get $out) (i32.const 32)))
              (br $next)))
          (local.set $good (i32.ctz (local.get $good)))
          (local.set $in (i32.add (local.get $in) (local.get $good)))
          (local.set $out (i32.add (local.get $out) (i32.shl (local.get $good) (i32.const 1))))
          (br $next)))

      (if (i32.ge_u (local.get $first) (i32.const 0xf0))
        (then
          ;; Pairs of bytes, then pairs of those, are joined. The result is the code point less 0x10000.
          (local.set $code (v128.and (local.get $v) (v128.const i32x4 0x3f3f3f07 0x3f3f3f07 0x3f3f3f07 0x3f3f3f07)))
          (local.set $code
            (v128.or (i16x8.shr_u (i16x8.shl (local.get $code) (i32.const 8)) (i32.const 2)) (i16x8.shr_u (local.get $code) (i32.const 8))))
          (local.set $code
            (i32x4.sub
              (i32x4.dot_i16x8_s (local.get $code) (v128.const i16x8 4096 1 4096 1 4096 1 4096 1))
              (v128.const i32x4 0x10000 0x10000 0x10000 0x10000)))
          (v128.store (local.get $out)
            (v128.or
              (v128.or (i32x4.shr_u (local.get $code) (i32.const 10)) (i32x4.shr_u (i32x4.shl (local.get $code) (i32.const 22)) (i32.const 6)))
              (v128.const i32x4 0xdc00d800 0xdc00d800 0xdc00d800 0xdc00d800)))
          ;; A code point that is out of range sets bits which spoil the comparison.
          (local.set $good
            (i32x4.bitmask
              (i32x4.eq
                (v128.or
                  (v128.and (local.get $v) (v128.const i32x4 0xc0c0c0f8 0xc0c0c0f8 0xc0c0c0f8 0xc0c0c0f8))
                  (i32x4.shr_u (local.get $code) (i32.const 20)))
                (v128.const i32x4 0x808080f0 0x808080f0 0x808080f0 0x808080f0))))
          (if (i32.eq (local.get $good) (i32.const 0xf))
            (then
              (local.set $in (i32.add (local.get $in) (i32.const 16)))
              (local.set $out (i32.add (local.get $out) (i32.const 16)))
              (br $next)))
          (local.set $good (i32.shl (i32.ctz (i32.add (local.get $good) (i32.const 1))) (i32.const 2)))
          (local.set $in (i32.add (local.get $in) (local.get $good)))
          (local.set $out (i32.add (local.get $out) (local.get $good)))
          (br_if $next (local.get $good))
          (return (i32.const -1))))

      (if (i32.ge_u (local.get $first) (i32.const 0xe0))
        (then
          ;; Four characters, one to a lane.
          (local.set $v (i8x16.shuffle 0 1 2 2 3 4 5 5 6 7 8 8 9 10 11 11 (local.get $v) (local.get $v)))
          (local.set $code
            (v128.or
              (v128.or
                (i32x4.shr_u (i32x4.shl (local.get $v) (i32.const 28)) (i32.const 16))
                (v128.and (i32x4.shr_u (local.get $v) (i32.const 2)) (v128.const i32x4 0xfc0 0xfc0 0xfc0 0xfc0)))
              (i32x4.shr_u (i32x4.shl (local.get $v) (i32.const 2)) (i32.const 26))))
          (v128.store (local.get $out) (i16x8.narrow_i32x4_u (local.get $code) (local.get $code)))
          (local.set $code (i32x4.shr_u (local.get $code) (i32.const 11)))
          (local.set $good
            (i32x4.bitmask
              (v128.andnot
                (i32x4.eq
                  (v128.and (local.get $v) (v128.const i32x4 0xc0c0f0 0xc0c0f0 0xc0c0f0 0xc0c0f0))
                  (v128.const i32x4 0x8080e0 0x8080e0 0x8080e0 0x8080e0))
                ;; Too short a form, or a surrogate.
                (v128.or (i32x4.eq (local.get $code) (v128.const i32x4 0 0 0 0)) (i32x4.eq (local.get $code) (v128.const i32x4 27 27 27 27))))))
          (if (i32.eq (local.get $good) (i32.const 0xf))
            (then
              (local.set $in (i32.add (local.get $in) (i32.const 12)))
              (local.set $out (i32.add (local.get $out) (i32.const 8)))
              (br $next)))
          (local.set $good (i32.ctz (i32.add (local.get $good) (i32.const 1))))
          (local.set $in (i32.add (local.get $in) (i32.mul (local.get $good) (i32.const 3))))
          (local.set $out (i32.add (local.get $out) (i32.shl (local.get $good) (i32.const 1))))
          (br_if $next (local.get $good))
          (return (i32.const -1))))

      ;; Two bytes to a character.
      (local.set $code
        (v128.or (i16x8.shr_u (i16x8.shl (local.get $v) (i32.const 11)) (i32.const 5)) (i16x8.shr_u (i16x8.shl (local.get $v) (i32.const 2)) (i32.const 10))))
      (v128.store (local.get $out) (local.get $code))
      (local.set $good
        (i16x8.bitmask
          (v128.and
            (i16x8.eq
              (v128.and (local.get $v) (v128.const i32x4 0xc0e0c0e0 0xc0e0c0e0 0xc0e0c0e0 0xc0e0c0e0))
              (v128.const i32x4 0x80c080c0 0x80c080c0 0x80c080c0 0x80c080c0))
            (i16x8.gt_s (local.get $code) (v128.const i16x8 127 127 127 127 127 127 127 127)))))
      (local.set $good (i32.shl (i32.ctz (i32.add (local.get $good) (i32.const 1))) (i32.const 1)))
      (local.set $in (i32.add (local.get $in) (local.get $good)))
      (local.set $out (i32.add (local.get $out) (local.get $good)))
      (br_if $next (local.get $good)))
    (i32.const -1))

  ;; Gives the number of bytes. A lone surrogate becomes U+FFFD.
  (func (export "encode") (param $count i32) (result i32)
    (local $in i32) (local $end i32) (local $out i32) (local $first i32) (local $good i32) (local $v v128) (local $code v128)
    (local.set $out (global.get $bytes))
    (local.set $end (i32.shl (local.get $count) (i32.const 1)))
    (v128.store (local.get $end) (v128.const i32x4 0 0 0 0))
    (loop $next
      (if (i32.ge_u (local.get $in) (local.get $end))
        (then
          (return
            (i32.sub (i32.sub (local.get $out) (global.get $bytes)) (i32.shr_u (i32.sub (local.get $in) (local.get $end)) (i32.const 1))))))
      (local.set $first (i32.load16_u (local.get $in)))
      (local.set $v (v128.load (local.get $in)))

      (if (i32.lt_u (local.get $first) (i32.const 0x80))
        (then
          (v128.store (local.get $out) (i8x16.narrow_i16x8_u (local.get $v) (local.get $v)))
          (local.set $good (i16x8.bitmask (i16x8.eq (i16x8.shr_u (local.get $v) (i32.const 7)) (v128.const i32x4 0 0 0 0))))
          (local.set $good (i32.ctz (i32.add (local.get $good) (i32.const 1))))
          (local.set $in (i32.add (local.get $in) (i32.shl (local.get $good) (i32.const 1))))
          (local.set $out (i32.add (local.get $out) (local.get $good)))
          (br $next)))

      (if (i32.eq (i32.shr_u (local.get $first) (i32.const 11)) (i32.const 27))
        (then
          (local.set $code
            (i32x4.add
              (i32x4.dot_i16x8_s
                (v128.and (local.get $v) (v128.const i32x4 0x03ff03ff 0x03ff03ff 0x03ff03ff 0x03ff03ff))
                (v128.const i16x8 1024 1 1024 1 1024 1 1024 1))
              (v128.const i32x4 0x10000 0x10000 0x10000 0x10000)))
          ;; The code point is cut into halves of twelve bits, and those into sixes.
          (local.set $code
            (v128.or (i32x4.shr_u (local.get $code) (i32.const 12)) (i32x4.shr_u (i32x4.shl (local.get $code) (i32.const 20)) (i32.const 4))))
          (v128.store (local.get $out)
            (v128.or
              (v128.or (i16x8.shr_u (local.get $code) (i32.const 6)) (i16x8.shr_u (i16x8.shl (local.get $code) (i32.const 10)) (i32.const 2)))
              (v128.const i32x4 0x808080f0 0x808080f0 0x808080f0 0x808080f0)))
          (local.set $good
            (i32x4.bitmask (i32x4.eq (i16x8.shr_u (local.get $v) (i32.const 10)) (v128.const i16x8 54 55 54 55 54 55 54 55))))
          (if (i32.eq (local.get $good) (i32.const 0xf))
            (then
              (local.set $in (i32.add (local.get $in) (i32.const 16)))
              (local.set $out (i32.add (local.get $out) (i32.const 16)))
              (br $next)))
          (local.set $good (i32.shl (i32.ctz (i32.add (local.get $good) (i32.const 1))) (i32.const 2)))
          (local.set $in (i32.add (local.get $in) (local.get $good)))
          (local.set $out (i32.add (local.get $out) (local.get $good)))
          (br_if $next (local.get $good))
          (i32.store (local.get $out) (i32.const 0xbdbfef))
          (local.set $in (i32.add (local.get $in) (i32.const 2)))
          (local.set $out (i32.add (local.get $out) (i32.const 3)))
          (br $next)))

      (if (i32.lt_u (local.get $first) (i32.const 0x800))
        (then
          (v128.store (local.get $out)
            (v128.or
              (v128.or (i16x8.shr_u (local.get $v) (i32.const 6)) (i16x8.shr_u (i16x8.shl (local.get $v) (i32.const 10)) (i32.const 2)))
              (v128.const i32x4 0x80c080c0 0x80c080c0 0x80c080c0 0x80c080c0)))
          (local.set $good
            (i16x8.bitmask
              (v128.andnot
                (i16x8.eq (i16x8.shr_u (local.get $v) (i32.const 11)) (v128.const i32x4 0 0 0 0))
                (i16x8.eq (i16x8.shr_u (local.get $v) (i32.const 7)) (v128.const i32x4 0 0 0 0)))))
          (local.set $good (i32.shl (i32.ctz (i32.add (local.get $good) (i32.const 1))) (i32.const 1)))
          (local.set $in (i32.add (local.get $in) (local.get $good)))
          (local.set $out (i32.add (local.get $out) (local.get $good)))
          (br $next)))

      ;; Three bytes to a character, four characters at a time.
      (local.set $v (i32x4.extend_low_i16x8_u (local.get $v)))
      (local.set $code
        (v128.or
          (v128.or (i32x4.shr_u (local.get $v) (i32.const 12)) (v128.const i32x4 0x8080e0 0x8080e0 0x8080e0 0x8080e0))
          (v128.or
            (v128.and (i32x4.shl (local.get $v) (i32.const 2)) (v128.const i32x4 0x3f00 0x3f00 0x3f00 0x3f00))
            (i32x4.shr_u (i32x4.shl (local.get $v) (i32.const 26)) (i32.const 10)))))
      (v128.store (local.get $out) (i8x16.shuffle 0 1 2 4 5 6 8 9 10 12 13 14 0 0 0 0 (local.get $code) (local.get $code)))
      (local.set $code (i32x4.shr_u (local.get $v) (i32.const 11)))
      (local.set $good
        (i32x4.bitmask (v128.or (i32x4.eq (local.get $code) (v128.const i32x4 0 0 0 0)) (i32x4.eq (local.get $code) (v128.const i32x4 27 27 27 27)))))
      (if (i32.eqz (local.get $good))
        (then
          (local.set $in (i32.add (local.get $in) (i32.const 8)))
          (local.set $out (i32.add (local.get $out) (i32.const 12)))
          (br $next)))
      (local.set $good (i32.ctz (local.get $good)))
      (local.set $in (i32.add (local.get $in) (i32.shl (local.get $good) (i32.const 1))))
      (local.set $out (i32.add (local.get $out) (i32.mul (local.get $good) (i32.const 3))))
      (br $next))
    (unreachable)))
