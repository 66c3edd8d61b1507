//! Data types and their layout in flat memory.
//!
//! Memory is made of 64-bit words. A scalar takes one: integers are extended to 64 bits, both real types are stored as
//! `f64`, and times and dates count nanoseconds. A string is its length followed by its packed characters.

use std::fmt;
use std::sync::Arc;

/// The most words that one variable, or one block's variables together, may take (32 MiB).
pub const MAX_WORDS: u32 = 1 << 22;
/// The capacity, in characters, that a string has by default if it declares none.
pub const DEFAULT_STRING_CAPACITY: u32 = 254;

macro_rules! named {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $text:literal),* $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $(#[doc = concat!("The type `", $text, "`.")] $variant),* }

        impl $name {
            /// Every variant, in the order of the declaration.
            pub const ALL: &[$name] = &[$($name::$variant),*];

            /// The type's name in Structured Text.
            pub fn name(self) -> &'static str {
                match self { $($name::$variant => $text),* }
            }

            fn by_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|ty| ty.name().eq_ignore_ascii_case(name))
            }
        }
    };
}

named! {
    /// The elementary types that take one word, narrower ones first.
    Elementary {
        Bool = "BOOL", Byte = "BYTE", Word = "WORD", Dword = "DWORD", Lword = "LWORD",
        Sint = "SINT", Usint = "USINT", Int = "INT", Uint = "UINT",
        Dint = "DINT", Udint = "UDINT", Lint = "LINT", Ulint = "ULINT",
        Real = "REAL", Lreal = "LREAL", Time = "TIME", Ltime = "LTIME", Date = "DATE", Ldate = "LDATE",
        Tod = "TIME_OF_DAY", Ltod = "LTIME_OF_DAY", Dt = "DATE_AND_TIME", Ldt = "LDATE_AND_TIME",
        Char = "CHAR", Wchar = "WCHAR",
    }
}

named! {
    /// The families of types that a port may be declared with. Each instance settles on one member.
    Generic {
        Any = "ANY", Derived = "ANY_DERIVED", Struct = "ANY_STRUCT", Elementary = "ANY_ELEMENTARY",
        Magnitude = "ANY_MAGNITUDE", Num = "ANY_NUM", Real = "ANY_REAL", Int = "ANY_INT", Signed = "ANY_SIGNED",
        Unsigned = "ANY_UNSIGNED", Duration = "ANY_DURATION", Bit = "ANY_BIT", Chars = "ANY_CHARS",
        String = "ANY_STRING", Char = "ANY_CHAR", Date = "ANY_DATE",
    }
}

impl Elementary {
    /// The type of this name, in any letter case. Short forms such as `TOD` and `DT` count too.
    pub fn parse(name: &str) -> Option<Self> {
        let short = [("TOD", Self::Tod), ("LTOD", Self::Ltod), ("DT", Self::Dt), ("LDT", Self::Ldt)];
        Self::by_name(name).or_else(|| short.iter().find(|(text, _)| text.eq_ignore_ascii_case(name)).map(|s| s.1))
    }

    /// The type's width in bits.
    pub fn bits(self) -> u32 {
        match self {
            Self::Bool => 1,
            Self::Byte | Self::Sint | Self::Usint | Self::Char => 8,
            Self::Word | Self::Int | Self::Uint | Self::Wchar => 16,
            Self::Dword | Self::Dint | Self::Udint | Self::Real => 32,
            _ => 64,
        }
    }

    /// Whether the type is `BOOL` or a bit string.
    pub fn is_bits(self) -> bool {
        matches!(self, Self::Bool | Self::Byte | Self::Word | Self::Dword | Self::Lword)
    }

    /// Whether the type is `SINT`, `INT`, `DINT` or `LINT`.
    pub fn is_signed_integer(self) -> bool {
        matches!(self, Self::Sint | Self::Int | Self::Dint | Self::Lint)
    }

    /// Whether the type is `USINT`, `UINT`, `UDINT` or `ULINT`.
    pub fn is_unsigned_integer(self) -> bool {
        matches!(self, Self::Usint | Self::Uint | Self::Udint | Self::Ulint)
    }

    /// Whether the type is a signed or an unsigned integer.
    pub fn is_integer(self) -> bool {
        self.is_signed_integer() || self.is_unsigned_integer()
    }

    /// Whether the type is an integer, or a string of more than one bit.
    pub fn is_whole(self) -> bool {
        self.is_integer() || (self.is_bits() && self != Self::Bool)
    }

    /// Whether the type is `REAL` or `LREAL`.
    pub fn is_real(self) -> bool {
        matches!(self, Self::Real | Self::Lreal)
    }

    /// Whether the type is an integer or a real.
    pub fn is_number(self) -> bool {
        self.is_integer() || self.is_real()
    }

    /// Whether the type is `TIME` or `LTIME`.
    pub fn is_duration(self) -> bool {
        matches!(self, Self::Time | Self::Ltime)
    }

    /// Whether the type is a date, a time of day or both.
    pub fn is_date(self) -> bool {
        matches!(self, Self::Date | Self::Ldate | Self::Tod | Self::Ltod | Self::Dt | Self::Ldt)
    }

    /// Whether the type is `CHAR` or `WCHAR`.
    pub fn is_char(self) -> bool {
        matches!(self, Self::Char | Self::Wchar)
    }

    /// Whether the word is read as two's complement.
    pub fn is_signed(self) -> bool {
        self.is_signed_integer() || self.is_duration() || self.is_date()
    }

    /// The short form of a long time or date type. Both have the same range here.
    pub(crate) fn short(self) -> Self {
        match self {
            Self::Ltime => Self::Time,
            Self::Ldate => Self::Date,
            Self::Ltod => Self::Tod,
            Self::Ldt => Self::Dt,
            other => other,
        }
    }

    /// Whether the standard converts to `wider` implicitly, because no value is lost.
    pub fn widens_to(self, wider: Self) -> bool {
        if self.short() == wider.short() {
            return true;
        }
        let same_family = (self.is_bits() && wider.is_bits())
            || (self.is_char() && wider.is_char())
            || (self.is_number() && wider.is_real())
            || (self.is_integer() && wider.is_signed_integer())
            || (self.is_unsigned_integer() && wider.is_unsigned_integer());
        same_family && self.bits() < wider.bits()
    }

    /// Whether an integer or bit string of this type can hold `value`.
    pub fn holds(self, value: i128) -> bool {
        let half = 1i128 << (self.bits() - 1);
        if self.is_signed() { (-half..half).contains(&value) } else { (0..2 * half).contains(&value) }
    }
}

impl Generic {
    /// Whether `ty` is a member of this family.
    pub fn admits(self, ty: &Type) -> bool {
        let is = |test: fn(Elementary) -> bool| ty.elementary().is_some_and(test);
        let string = matches!(ty, Type::String { .. });
        match self {
            Self::Any => true,
            Self::Derived => matches!(ty, Type::Array(_) | Type::Struct(_) | Type::Enum(_)),
            Self::Struct => matches!(ty, Type::Struct(_)),
            Self::Elementary => string || is(|_| true),
            Self::Magnitude => is(Elementary::is_number) || is(Elementary::is_duration),
            Self::Num => is(Elementary::is_number),
            Self::Real => is(Elementary::is_real),
            Self::Int => is(Elementary::is_integer),
            Self::Signed => is(Elementary::is_signed_integer),
            Self::Unsigned => is(Elementary::is_unsigned_integer),
            Self::Duration => is(Elementary::is_duration),
            Self::Bit => is(Elementary::is_bits),
            Self::Chars => string || is(Elementary::is_char),
            Self::String => string,
            Self::Char => is(Elementary::is_char),
            Self::Date => is(Elementary::is_date),
        }
    }

    /// The member that a port takes when nothing else decides.
    pub fn fallback(self) -> Type {
        Type::Elementary(match self {
            Self::Chars | Self::String => return Type::string(false),
            Self::Derived => {
                return Type::Array(Arc::new(ArrayType { lower: 0, length: 1, element: Self::Any.fallback() }));
            }
            Self::Real => Elementary::Lreal,
            Self::Unsigned => Elementary::Udint,
            Self::Duration => Elementary::Time,
            Self::Bit => Elementary::Bool,
            Self::Char => Elementary::Char,
            Self::Date => Elementary::Dt,
            _ => Elementary::Dint,
        })
    }
}

/// One dimension of an array. Further dimensions are arrays in `element`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ArrayType {
    /// The index of the first element.
    pub lower: i64,
    /// The number of elements.
    pub length: u32,
    /// The type of each element.
    pub element: Type,
}

/// One field of a structure.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Field {
    /// The field's name.
    pub name: String,
    /// The field's type.
    pub ty: Type,
    /// The field's offset from the start of the structure, in words.
    pub offset: u32,
}

/// A structure, with the layout of its fields.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct StructType {
    /// The structure's name.
    pub name: String,
    /// The fields, in the order of their declaration.
    pub fields: Vec<Field>,
    /// The words of the structure's initial value.
    pub initial: Vec<u64>,
}

impl StructType {
    /// The field of this name, in any letter case.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.name.eq_ignore_ascii_case(name))
    }
}

/// An enumeration. A value is stored as its position.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct EnumType {
    /// The enumeration's name.
    pub name: String,
    /// The names of the values, in the order of their declaration.
    pub values: Vec<String>,
}

impl EnumType {
    /// The position of the value of this name, in any letter case.
    pub fn position(&self, name: &str) -> Option<u64> {
        self.values.iter().position(|value| value.eq_ignore_ascii_case(name)).map(|position| position as u64)
    }
}

/// A data type of IEC 61131-3.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Type {
    /// An elementary type that takes one word.
    Elementary(Elementary),
    /// A `STRING` or a `WSTRING`.
    String {
        /// Whether the string is a `WSTRING`, whose characters have 16 bits.
        wide: bool,
        /// The most characters that the string holds.
        capacity: u32,
    },
    /// An array.
    Array(Arc<ArrayType>),
    /// A structure.
    Struct(Arc<StructType>),
    /// An enumeration.
    Enum(Arc<EnumType>),
    /// A family of types, of which no member has been settled on yet.
    Generic(Generic),
}

impl Type {
    /// The type `BOOL`.
    pub const BOOL: Type = Type::Elementary(Elementary::Bool);

    /// The type `STRING`, or `WSTRING` if `wide`, with the default capacity.
    pub fn string(wide: bool) -> Type {
        Type::String { wide, capacity: DEFAULT_STRING_CAPACITY }
    }

    /// The type that the language itself gives this name.
    pub fn built_in(name: &str) -> Option<Type> {
        let string = |text: &str, wide| name.eq_ignore_ascii_case(text).then(|| Type::string(wide));
        (Elementary::parse(name).map(Type::Elementary))
            .or_else(|| string("STRING", false))
            .or_else(|| string("WSTRING", true))
            .or_else(|| Generic::by_name(name).map(Type::Generic))
    }

    /// The type of an array with these bounds, or `None` when it would be empty or larger than [`MAX_WORDS`].
    pub fn array(lower: i64, upper: i64, element: Type) -> Option<Type> {
        let length = u32::try_from(upper.checked_sub(lower)?.checked_add(1)?).ok().filter(|length| *length > 0)?;
        let fits = length.checked_mul(element.words().max(1))? <= MAX_WORDS;
        fits.then(|| Type::Array(Arc::new(ArrayType { lower, length, element })))
    }

    /// The elementary type that this type is, if it is one.
    pub fn elementary(&self) -> Option<Elementary> {
        match self {
            Type::Elementary(elementary) => Some(*elementary),
            _ => None,
        }
    }

    /// Whether the type is elementary or an enumeration, and so takes one word.
    pub fn is_scalar(&self) -> bool {
        matches!(self, Type::Elementary(_) | Type::Enum(_))
    }

    /// How many words a value of this type takes.
    pub fn words(&self) -> u32 {
        match self {
            Type::Elementary(_) | Type::Enum(_) | Type::Generic(_) => 1,
            Type::String { wide, capacity } => 1 + capacity.div_ceil(if *wide { 4 } else { 8 }),
            Type::Array(array) => array.length * array.element.words(),
            Type::Struct(structure) => structure.initial.len() as u32,
        }
    }

    /// The words of a variable that declares no initial value.
    pub fn initial(&self) -> Vec<u64> {
        match self {
            Type::Array(array) => array.element.initial().repeat(array.length as usize),
            Type::Struct(structure) => structure.initial.clone(),
            _ => vec![0; self.words() as usize],
        }
    }

    /// Whether values of the two types can be copied word for word.
    pub fn same_layout(&self, other: &Type) -> bool {
        match (self, other) {
            (Type::Array(a), Type::Array(b)) => a.length == b.length && a.element.same_layout(&b.element),
            (Type::Elementary(a), Type::Elementary(b)) => a.short() == b.short(),
            _ => self == other,
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Type::Elementary(elementary) => out.write_str(elementary.name()),
            Type::Generic(generic) => out.write_str(generic.name()),
            Type::Struct(structure) => out.write_str(&structure.name),
            Type::Enum(enumeration) => out.write_str(&enumeration.name),
            Type::String { wide, capacity } => {
                out.write_str(if *wide { "WSTRING" } else { "STRING" })?;
                if *capacity == DEFAULT_STRING_CAPACITY { Ok(()) } else { write!(out, "[{capacity}]") }
            }
            Type::Array(_) => {
                let (mut element, mut bounds) = (self, Vec::new());
                while let Type::Array(array) = element {
                    bounds.push(format!("{}..{}", array.lower, array.lower + (i64::from(array.length) - 1)));
                    element = &array.element;
                }
                write!(out, "ARRAY[{}] OF {element}", bounds.join(", "))
            }
        }
    }
}
