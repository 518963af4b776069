import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse;
import java.nio.charset.StandardCharsets;

/** The JDK's HttpClient with its defaults, which offer an upgrade to h2c: INFER_URL BODY. Prints each reply. */
public class JdkClient {
    public static void main(String[] arguments) throws Exception {
        HttpClient client = HttpClient.newHttpClient();
        URI url = URI.create(arguments[0]);
        byte[] body = arguments[1].getBytes(StandardCharsets.UTF_8);
        HttpRequest[] requests = {
            HttpRequest.newBuilder(url).POST(BodyPublishers.ofByteArray(body)).build(),
            // A body of unknown length is sent in chunks.
            HttpRequest.newBuilder(url)
                .POST(BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(body))).build(),
            HttpRequest.newBuilder(url).expectContinue(true).POST(BodyPublishers.ofByteArray(body)).build(),
        };
        for (HttpRequest request : requests) {
            System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
        }
    }
}
