// Carries out the orders of tests/languages/conformance.rs. Each message has an instance of its own, so nothing is freed.
#include <dirent.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "remaphore.h"

enum { MAX_OUTPUT = 1 << 20 };

static char *words[4];
static char *output;
static size_t length;

static void say(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    length += vsnprintf(output + length, MAX_OUTPUT - length, format, arguments);
    va_end(arguments);
}

#define PARTS(text) (int)(text).len, (const char *)(text).ptr

static remaphore_string_t *text(const char *word) {
    remaphore_string_t *text = malloc(sizeof *text);
    remaphore_string_set(text, word);
    return text;
}

static remaphore_list_u8_t *bytes(const char *word) { return (remaphore_list_u8_t *)text(word); }

static bool is(const char *order) { return strcmp(words[0], order) == 0; }

static bool fail(remaphore_string_t *error, const char *cause) {
    remaphore_string_dup(error, cause);
    return false;
}

static bool fail_on_file(remaphore_string_t *error) {
    say("%s: %s", words[1], strerror(errno));
    return fail(error, output);
}

// Every case of the host's error holds a sentence, at the same place.
static bool pass_on(remaphore_string_t *error, const remaphore_error_t *cause) {
    *error = cause->val.denied;
    return false;
}

static char *settings(void) {
    remaphore_string_t json;
    remaphore_settings_json(&json);
    return strndup((char *)json.ptr, json.len);
}

static bool run(const char *name, const char *word, remaphore_commands_outcome_t *outcome, remaphore_error_t *cause) {
    remaphore_tuple2_string_string_t slot = {*text("word"), *text(word)};
    return remaphore_commands_run(text(name), &(remaphore_list_tuple2_string_string_t){&slot, 1}, outcome, cause);
}

bool exports_remaphore_check_settings(remaphore_string_t *error) {
    return !strstr(settings(), "\"reject\"") || fail(error, "told to reject");
}

bool exports_remaphore_matches(remaphore_borrow_message_t message, remaphore_verdict_t *verdict,
                               remaphore_string_t *error) {
    remaphore_list_u8_t payload;
    remaphore_method_message_payload(message, &payload);
    char *rest = strndup((char *)payload.ptr, payload.len);
    for (int place = 0; place < 4; place++) words[place] = strsep(&rest, " ");

    remaphore_error_t cause;
    if (is("run-in-matches") && !run("say", "early", &(remaphore_commands_outcome_t){0}, &cause)) {
        return pass_on(error, &cause);
    }
    verdict->tag = is("skip") ? REMAPHORE_VERDICT_SKIP : is("refuse") ? REMAPHORE_VERDICT_REFUSE : REMAPHORE_VERDICT_ACCEPT;
    if (is("refuse")) remaphore_string_dup(&verdict->val.refuse, words[1]);
    return true;
}

static void describe(remaphore_borrow_message_t message) {
    remaphore_string_t sender, key, pattern, verb;
    remaphore_list_u8_t id;
    remaphore_method_message_sender_destination(message, &sender);
    remaphore_method_message_sender_key(message, &key);
    remaphore_method_message_pattern(message, &pattern);
    remaphore_method_message_verb(message, &verb);
    remaphore_method_message_id(message, &id);
    say("%.*s %.*s %.*s %.*s ", PARTS(sender), PARTS(key), PARTS(pattern), PARTS(verb));
    for (size_t place = 0; place < id.len; place++) say("%02x", id.ptr[place]);
    say(" %llu %s", remaphore_method_message_time_ns(message) / 1000000000,
        remaphore_method_message_wants_reply(message) ? "true" : "false");
}

static void facts(void) {
    remaphore_string_t destination, hostname, kernel;
    remaphore_node_memory_size_t memory;
    remaphore_node_destination(&destination);
    remaphore_node_hostname(&hostname);
    remaphore_node_kernel(&kernel);
    remaphore_node_memory(&memory);
    say("%.*s %.*s %.*s %llu", PARTS(destination), PARTS(hostname), PARTS(kernel), memory.total_bytes);
}

static int by_name(const void *a, const void *b) { return strcmp(*(char *const *)a, *(char *const *)b); }

static bool use_files(void) {
    if (is("remove")) return remove(words[1]) == 0;
    if (is("list")) {
        char *names[16];
        size_t count = 0;
        DIR *folder = opendir(words[1]);
        for (struct dirent *entry; folder && count < 16 && (entry = readdir(folder));) {
            if (entry->d_name[0] != '.') names[count++] = strdup(entry->d_name);
        }
        qsort(names, count, sizeof *names, by_name);
        for (size_t place = 0; place < count; place++) say("%s%s", place ? " " : "", names[place]);
        return folder;
    }
    FILE *file = fopen(words[1], is("read") ? "r" : "w");
    if (!file) return false;
    if (is("read")) length = fread(output, 1, MAX_OUTPUT, file);
    return (is("read") || fputs(words[2], file) >= 0) && fclose(file) == 0;
}

static bool use_host(remaphore_reply_t *reply, remaphore_error_t *cause) {
    remaphore_string_t *key = text(words[1]);
    if (is("load")) {
        remaphore_option_list_u8_t value;
        if (!remaphore_state_get(key, &value, cause)) return false;
        value.is_some ? say("%.*s", PARTS(value.val)) : say("none");
    } else if (is("store") || is("store-for")) {
        uint64_t ttl_ms = words[3] ? 1000 * atoi(words[3]) : 0;
        return remaphore_state_set(key, bytes(words[2]), ttl_ms ? &ttl_ms : NULL, cause);
    } else if (is("delete")) {
        return remaphore_state_delete(key, cause);
    } else if (is("keys")) {
        remaphore_list_string_t keys;
        if (!remaphore_state_keys(key, &keys, cause)) return false;
        for (size_t place = 0; place < keys.len; place++) say("%s%.*s", place ? " " : "", PARTS(keys.ptr[place]));
    } else if (is("swap")) {
        bool swapped;
        if (!remaphore_state_compare_and_swap(key, bytes(words[2]), bytes(words[3]), NULL, &swapped, cause)) return false;
        say(swapped ? "true" : "false");
    } else if (is("run")) {
        remaphore_commands_outcome_t outcome;
        if (!run(words[1], words[2], &outcome, cause)) return false;
        reply->status = outcome.status;
        say("%.*s", PARTS(outcome.output));
    } else {
        return remaphore_messages_send(key, text(words[2]), NULL, bytes(words[3]), cause);
    }
    return true;
}

bool exports_remaphore_handle(remaphore_borrow_message_t message, remaphore_reply_t *reply, remaphore_string_t *error) {
    remaphore_error_t cause;
    output = malloc(MAX_OUTPUT);
    reply->status = is("status") ? atoi(words[1]) : 0;
    if (is("echo")) {
        say("%s", words[1]);
    } else if (is("bytes")) {
        say("%c%c%c", 0xff, 0, 0xfe);
    } else if (is("status")) {
        say("text");
    } else if (is("fail")) {
        return fail(error, "told to fail");
    } else if (is("message")) {
        describe(message);
    } else if (is("setting")) {
        say("%s", strtok(strstr(settings(), words[1]) + strlen(words[1]) + strlen("\":\""), "\""));
    } else if (is("facts")) {
        facts();
    } else if (is("log")) {
        remaphore_log_write(REMAPHORE_LOG_LEVEL_WARN, text(words[1]));
    } else if (is("print")) {
        puts(words[1]);
        fflush(stdout);
    } else if (is("env")) {
        say("%s", getenv(words[1]) ? getenv(words[1]) : "unset");
    } else if (is("read") || is("write") || is("list") || is("remove")) {
        if (!use_files()) return fail_on_file(error);
    } else if (!is("nothing") && !use_host(reply, &cause)) {
        return pass_on(error, &cause);
    }
    reply->output = (remaphore_list_u8_t){(uint8_t *)output, length};
    return true;
}
