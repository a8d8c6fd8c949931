/* What C99 lacks: mapping a file, and replacing one whole. */

#if defined(__unix__) || defined(__APPLE__)
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

/* Returns the bytes of a file, or null. */
static void *map_file(const char *path, size_t *size)
{
    const int file = open(path, O_RDONLY);
    const off_t end = file < 0 ? -1 : lseek(file, 0, SEEK_END);
    void *bytes = end > 0 ? mmap(NULL, *size = (size_t)end, PROT_READ, MAP_SHARED, file, 0) : MAP_FAILED;
    if (file >= 0) close(file);
    return bytes == MAP_FAILED ? NULL : bytes;
}

static void unmap_file(void *bytes, size_t size) { munmap(bytes, size); }

/* The draft must be on the disk first, or a crash could leave an empty file in place of the old one. */
static int replace_file(const char *draft, const char *path)
{
    const int file = open(draft, O_WRONLY), is_stored = file >= 0 && (!fsync(file) || errno == EINVAL);
    if (file >= 0) close(file);
    return is_stored && !rename(draft, path);
}

#else
/* Elsewhere, the caller maps the file and calls fk_map_bytes. */
static void *map_file(const char *path, size_t *size) { (void)path; (void)size; return NULL; }
static void unmap_file(void *bytes, size_t size) { (void)bytes; (void)size; }

#ifdef _WIN32
/* There, rename replaces nothing. This spares windows.h, whose macros clash with our names. */
#ifdef __cplusplus
extern "C"
#endif
__declspec(dllimport) int __stdcall MoveFileExA(const char *from, const char *to, unsigned long flags);
static int replace_file(const char *draft, const char *path) { return MoveFileExA(draft, path, 1 /* replace */); }
#else
static int replace_file(const char *draft, const char *path) { return !rename(draft, path); }
#endif
#endif

/* Creates PATH.N.tmp with the first N that no other writer has. The caller frees *draft, its name,
 * which is null if there is no memory. */
static FILE *open_draft(const char *path, char **draft)
{
    const size_t size = strlen(path) + 16;
    FILE *file = NULL;
    *draft = (char *)malloc(size);
    for (int number = 0; *draft && !file && number < 1000000; ++number) {
        snprintf(*draft, size, "%s.%d.tmp", path, number);
        if (!(file = fopen(*draft, "wbx")) && errno != EEXIST) break;
    }
    return file;
}

/* Moves the draft to its path, and tells whether it could. With a null path, it discards the draft. */
static int close_draft(FILE *file, const char *draft, const char *path)
{
    const int is_done = !fclose(file) && path && replace_file(draft, path);
    if (!is_done) remove(draft);
    return is_done;
}
