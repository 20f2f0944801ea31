/* Sums of products of 30-byte sectors and 32-byte weights, as whole numbers. The caller reduces them.
 *
 * A sector is two halves of four 30-bit limbs, and a weight is nine 29-bit limbs. So 32 products of limbs fit in 64
 * bits. No branch and no address depends on a sector or a weight. kernel_numpy.py is the reference.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#define HAS_VECTOR_CODE 1
#endif

enum { SECTOR = 30, HALF = 15, HALF_LIMBS = 4, WEIGHT = 32, WEIGHT_LIMBS = 9, TERMS = 32, DIGITS = 18 };

typedef uint64_t Products[WEIGHT_LIMBS][HALF_LIMBS];
/* Sums the products of up to TERMS weights and as many halves, which lie `stride` apart. It reads 16 bytes of each. */
typedef void (*Dot)(Products out, const uint8_t *halves, size_t stride, const uint8_t *limbs, size_t count);

static inline uint64_t little_endian(const uint8_t *bytes) {
    uint64_t value = 0;
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    for (int i = 7; i >= 0; i--) value = value << 8 | bytes[i];
#else
    memcpy(&value, bytes, 8);
#endif
    return value;
}

static inline uint32_t limb_at(const uint8_t *limbs, size_t index) {
    uint32_t limb;
    memcpy(&limb, limbs + 4 * index, 4);
    return limb;
}

static void dot_portable(Products out, const uint8_t *halves, size_t stride, const uint8_t *limbs, size_t count) {
    const uint64_t mask = (1u << 30) - 1;
    Products sums = {{0}};
    for (size_t term = 0; term < count; term++) {
        uint64_t low = little_endian(halves + term * stride), high = little_endian(halves + term * stride + 7) >> 4;
        uint32_t half[HALF_LIMBS] = {low & mask, low >> 30 & mask, high & mask, high >> 30};
        for (int j = 0; j < WEIGHT_LIMBS; j++)
            for (int i = 0; i < HALF_LIMBS; i++) sums[j][i] += (uint64_t)half[i] * limb_at(limbs, term * WEIGHT_LIMBS + j);
    }
    memcpy(out, sums, sizeof sums);
}

#ifdef HAS_VECTOR_CODE
__attribute__((target("avx2")))
static void dot_avx2(Products out, const uint8_t *halves, size_t stride, const uint8_t *limbs, size_t count) {
    const __m256i spread = _mm256_setr_epi8(0, 1, 2, 3, 4, -1, -1, -1, 3, 4, 5, 6, 7, -1, -1, -1,
                                            7, 8, 9, 10, 11, -1, -1, -1, 11, 12, 13, 14, -1, -1, -1, -1);
    const __m256i shifts = _mm256_setr_epi64x(0, 6, 4, 2), mask = _mm256_set1_epi64x((1 << 30) - 1);
    __m256i sums[WEIGHT_LIMBS];
    for (int j = 0; j < WEIGHT_LIMBS; j++) sums[j] = _mm256_setzero_si256();
    for (size_t term = 0; term < count; term++) {
        __m256i bytes = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)(halves + term * stride)));
        __m256i half = _mm256_and_si256(_mm256_srlv_epi64(_mm256_shuffle_epi8(bytes, spread), shifts), mask);
#pragma GCC unroll 9
        for (int j = 0; j < WEIGHT_LIMBS; j++) {
            __m256i limb = _mm256_set1_epi32((int)limb_at(limbs, term * WEIGHT_LIMBS + j));
            sums[j] = _mm256_add_epi64(sums[j], _mm256_mul_epu32(half, limb));
        }
    }
    memcpy(out, sums, sizeof sums);
}
#endif

static Dot dot_for(int vector) {
#ifdef HAS_VECTOR_CODE
    if (vector && __builtin_cpu_supports("avx2")) return dot_avx2;
#endif
    (void)vector;
    return dot_portable;
}

/* A sum is kept as 32-bit digits in 64-bit words, whose carries wait. That has room for 2^24 calls. */
static inline void add_half(uint64_t *digits, Products products, int first_bit) {
#pragma GCC unroll 36
    for (int k = 0; k < WEIGHT_LIMBS * HALF_LIMBS; k++) {
        int j = k / HALF_LIMBS, i = k % HALF_LIMBS, bit = first_bit + 29 * j + 30 * i;
        uint64_t value = products[j][i], upper = value >> (32 - bit % 32);
        digits[bit / 32] += (uint32_t)(value << bit % 32);
        digits[bit / 32 + 1] += (uint32_t)upper;
        digits[bit / 32 + 2] += upper >> 32;
    }
}

static void add_terms(uint64_t *digits, Dot dot, const uint8_t *first, size_t stride, const uint8_t *limbs, size_t count) {
    Products products;
    dot(products, first, stride, limbs, count);
    add_half(digits, products, 0);
    dot(products, first + HALF, stride, limbs, count);
    add_half(digits, products, 8 * HALF);
}

static void carry(uint8_t *out, const uint64_t *digits) {
    uint64_t rest = 0;
    for (int i = 0; i < DIGITS; i++, rest >>= 32) {
        rest += digits[i];
        for (int byte = 0; byte < 4; byte++) out[4 * i + byte] = (uint8_t)(rest >> 8 * byte);
    }
}

static PyObject *refuse(void) {
    PyErr_SetString(PyExc_ValueError, "the sizes of the buffers do not fit together");
    return NULL;
}

static PyObject *has_avx2(PyObject *module, PyObject *nothing) { return PyBool_FromLong(dot_for(1) != dot_portable); }

static PyObject *split(PyObject *module, PyObject *arguments) {
    Py_buffer given;
    if (!PyArg_ParseTuple(arguments, "y*", &given)) return NULL;
    const char *weights = given.buf;
    Py_ssize_t size = given.len;
    PyObject *result = size % WEIGHT ? refuse() : PyBytes_FromStringAndSize(NULL, size / WEIGHT * WEIGHT_LIMBS * 4);
    for (Py_ssize_t at = 0; result && at < size / WEIGHT; at++) {
        uint8_t padded[WEIGHT + 8] = {0};
        uint32_t limbs[WEIGHT_LIMBS];
        memcpy(padded, weights + at * WEIGHT, WEIGHT);
        for (int j = 0; j < WEIGHT_LIMBS; j++) limbs[j] = little_endian(padded + 29 * j / 8) >> 29 * j % 8 & ((1u << 29) - 1);
        memcpy(PyBytes_AsString(result) + at * sizeof limbs, limbs, sizeof limbs);
    }
    PyBuffer_Release(&given);
    return result;
}

static PyObject *evaluate(PyObject *module, PyObject *arguments) {
    Py_buffer block, limbs;
    int vector;
    if (!PyArg_ParseTuple(arguments, "y*y*p", &block, &limbs, &vector)) return NULL;
    size_t size = block.len, sectors = (size + SECTOR - 1) / SECTOR;
    int fits = sectors <= (size_t)limbs.len / (WEIGHT_LIMBS * 4);
    uint8_t sum[4 * DIGITS];
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        Dot dot = dot_for(vector);
        uint64_t digits[DIGITS] = {0};
        for (size_t at = 0; at < sectors; at += TERMS) {
            const uint8_t *first = (const uint8_t *)block.buf + at * SECTOR;
            uint8_t last[TERMS * SECTOR + 1];
            if (size - at * SECTOR < sizeof last) {
                memset(last, 0, sizeof last);
                first = memcpy(last, first, size - at * SECTOR);
            }
            size_t count = sectors - at < TERMS ? sectors - at : TERMS;
            add_terms(digits, dot, first, SECTOR, (const uint8_t *)limbs.buf + at * WEIGHT_LIMBS * 4, count);
        }
        carry(sum, digits);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&block);
    PyBuffer_Release(&limbs);
    return fits ? PyBytes_FromStringAndSize((const char *)sum, sizeof sum) : refuse();
}

static PyObject *combine(PyObject *module, PyObject *arguments) {
    Py_buffer rows, limbs, sums;
    Py_ssize_t stride, sectors;
    int vector;
    uint64_t digits[DIGITS];
    if (!PyArg_ParseTuple(arguments, "y*ny*nw*p", &rows, &stride, &limbs, &sectors, &sums, &vector)) return NULL;
    Py_ssize_t count = limbs.len / (WEIGHT_LIMBS * 4);
    int fits = count <= TERMS && sectors >= 0 && sectors <= sums.len / (Py_ssize_t)sizeof digits &&
               sectors * SECTOR < stride && count <= rows.len / stride;
    if (fits && count) {
        Py_BEGIN_ALLOW_THREADS
        Dot dot = dot_for(vector);
        for (Py_ssize_t at = 0; at < sectors; at++) {
            memcpy(digits, (char *)sums.buf + at * sizeof digits, sizeof digits);
            add_terms(digits, dot, (const uint8_t *)rows.buf + at * SECTOR, stride, limbs.buf, count);
            memcpy((char *)sums.buf + at * sizeof digits, digits, sizeof digits);
        }
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&rows);
    PyBuffer_Release(&limbs);
    PyBuffer_Release(&sums);
    return fits ? Py_NewRef(Py_None) : refuse();
}

static PyObject *carried(PyObject *module, PyObject *arguments) {
    Py_buffer sums;
    Py_ssize_t sectors;
    uint64_t digits[DIGITS];
    if (!PyArg_ParseTuple(arguments, "y*n", &sums, &sectors)) return NULL;
    int fits = sectors >= 0 && sectors <= sums.len / (Py_ssize_t)sizeof digits;
    PyObject *result = fits ? PyBytes_FromStringAndSize(NULL, sectors * 4 * DIGITS) : refuse();
    for (Py_ssize_t at = 0; result && at < sectors; at++) {
        memcpy(digits, (char *)sums.buf + at * sizeof digits, sizeof digits);
        carry((uint8_t *)PyBytes_AsString(result) + at * 4 * DIGITS, digits);
    }
    PyBuffer_Release(&sums);
    return result;
}

static PyMethodDef methods[] = {
    {"has_avx2", has_avx2, METH_NOARGS, "Whether the vector code can run on this processor."},
    {"split", split, METH_VARARGS, "The limbs of 32-byte little-endian weights."},
    {"evaluate", evaluate, METH_VARARGS, "The sum of a block's sectors, each times its weight; little-endian."},
    {"combine", combine, METH_VARARGS, "To each sector's sum, add that sector of each row times the row's weight."},
    {"carried", carried, METH_VARARGS, "The sums of `combine` as little-endian numbers of DIGITS * 4 bytes."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_blocks", .m_methods = methods};

PyMODINIT_FUNC PyInit__blocks(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "DIGITS", DIGITS) < 0) Py_CLEAR(module);
    return module;
}
